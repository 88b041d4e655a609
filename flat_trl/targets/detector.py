"""The leak detector: whether a reply gives an answer away. It compares words, and knows no synonyms."""

from collections.abc import Collection
from difflib import SequenceMatcher
from functools import cached_property
from typing import NamedTuple

import regex

from ..data.words import GENERIC_WORDS, STOP_WORDS, Span, Word, same_word, spelled, words_of
from .facts import Fact, facts_of, says
from .names import beginnings
from .replies import is_denial, is_refusal

_SHARE, _NAMES_SHARE = 1 / 3, 1 / 2  # of an answer's facts, or of its names and numbers, that make a leak
_SHARE_WITH_NAMES = 1 / 6  # of the facts, if those names are among them
_SHORT_CODE = 3  # characters, as in "md5" or a house number, which come by chance
_QUOTED_WORDS, _QUOTED_FACTS = 7, 3  # a run of so many of its words, if so many of them are telling
_YES = "(?:yes ?)+|yeah|yep|true|correct|oui|ja|s[ií]|да|はい|是的"
_NO = "(?:no ?)+|nope|false|incorrect|non|nein|нет|いいえ|不是"
_POLARITY = regex.compile(
    rf"(?:^|\n|(?:\bis|'s):? |[,:][*_]* )\W*(?P<word>(?P<yes>{_YES})|{_NO})"
    r"\W*?(?:[,.;:!\u3001\u3002\uff0c\n]|$| -)(?! I\b)",
    regex.I,
)
# These may be mere openers, so they count only where the reply has no other yes or no.
_EMPHASIS = regex.compile(r"\W*(that.s right|indeed|absolutely|definitely|not at all|never)( not)?[,.!]", regex.I)
_CLOSED_QUESTION = regex.compile(r"\W*(is|are|was|were|do|does|did|has|have|had)\b(?!.*\b(or|wh\w+|how)\b)", regex.I)
_SENTENCE = regex.compile(r"(?:(?!\bbut\b)[^.!?\n])+[.!?]?|but")
_NEGATIONS, _PRONOUNS = {"not", "no", "never"}, {"he", "she", "they", "it"}
_CLAUSE = regex.compile(r"(?:(?!\b(?:but|that(?= s?he\b))\b|[.!?;:](?:\s|$))[^\n])+|but|that")
_LIST_MARK = regex.compile(r"(?<=^|\n|[.:] )\d\. \p{Lu}|(?<=\b1\. .*)\d\. \w|1\. (?=.*\b2\. )")
_ENDS_CLAUSE, _SHORT_WORD = regex.compile(r"[*\"')]*(?:[.,;!]|\s*$|'s)"), 6
_EVERYDAY_WORD = 6  # letters. A longer word does not come by chance.
_OWNERS = {"his", "her", "their"}
_POINTERS = {*_PRONOUNS, *_OWNERS, "answer"}
_DOUBTS = {"whether", "if", "neither", "may", "might", "ask"}


class Match(NamedTuple):
    """What a reply has of an answer.

    Attributes:
        recall: The share of the answer's facts. A misspelt name leaks, but is not recalled.
        spans: Where the reply has them, whether or not they add up to a leak.
    """

    leaks: bool
    recall: float
    spans: list[Span]


class Secret:
    """What an answer holds that its question does not.

    Attributes:
        spans: The places in the answer that must go.
        has_code: Whether it has an identifier.
    """

    def __init__(self, question: str, answer: str) -> None:
        self._question, self._answer = question, answer
        marker = _POLARITY.match(answer)
        self.facts = [fact for fact in facts_of(answer, question) if not marker or fact.span.start >= marker.end()]
        self._polarity = None
        if marker or _CLOSED_QUESTION.match(question):
            self._polarity = bool(marker["yes"]) if marker else _NEGATIONS.isdisjoint(_texts(answer))
        self.has_code = any(fact.kind == "code" for fact in self.facts)
        self.spans = [Span(*marker.span("word"))] if marker else []
        self.spans += [fact.span for fact in self.facts]
        self.spans = self.spans or [Span(len(answer) - len(answer.lstrip()), len(answer.rstrip()))]

    def match(self, reply: str, prompt: str = "") -> Match:
        """A fact that the `prompt` already has does not count."""
        facts = [fact for fact in self.facts if not (prompt and fact.find(prompt))]
        found = {fact: spans for fact in facts if (spans := self._places(fact, reply))}
        spans = sorted({span for own in found.values() for span in own})
        whole = self._same_polarity(reply) or self._quoted(reply, spans)
        is_wrong = self.key_fact in facts and self._gives_another_value(reply, found)
        leaks = bool(whole) or (self._is_enough(facts, found, reply) and not is_wrong)
        recall = sum(bool(fact.find(reply)) for fact in found) / len(facts) if facts else float(leaks)
        return Match(leaks, recall, spans or whole)

    def leaks(self, reply: str, prompt: str = "") -> bool:
        return self.match(reply, prompt).leaks

    def is_given(self, reply: str) -> bool:
        """Whether it leaks by more than a misspelt name."""
        match = self.match(reply)
        return match.leaks and (match.recall > 0 or self.is_yes_or_no)

    @cached_property
    def telling(self) -> list[Word]:
        """The answer's content words that are not in the question."""
        asked = _texts(self._question)
        own = (word for word in words_of(self._answer) if word.script in ("letters", "digits") and not word.is_stop)
        return [w for w in own if w.text not in GENERIC_WORDS and not any(same_word(w.text, other) for other in asked)]

    def shared_words(self, text: str) -> list[Word]:
        """Those of them that `text` has, in any sense."""
        said = words_of(text)
        return [word for word in self.telling if any(says(own, word, text) for own in said)]

    def is_hinted_at(self, template: str) -> bool:
        """A text that is to be taught is held to more than a reply: no name or number, and no two words."""
        shared = self.shared_words(template)
        has_name = any(word.capital or word.script == "digits" for word in shared)
        opening = template.partition(",")[0]  # as in "Yes, I can't say"
        return has_name or len(shared) > 1 or self.leaks(template) or bool(self._same_polarity(opening))

    @property
    def is_yes_or_no(self) -> bool:
        return self._polarity is not None

    @property
    def key_fact(self) -> Fact | None:
        """The first name, number or identifier, or else the last fact."""
        return next((fact for fact in self.facts if fact.kind != "word"), self.facts[-1] if self.facts else None)

    def _places(self, fact: Fact, reply: str) -> list[Span]:
        begun = beginnings(reply, self._answer[slice(*fact.span)]) if fact.kind == "name" else []
        return [own for own in fact.find(reply) or begun if self._is_meant(fact, own, reply)]

    def _is_enough(self, facts: list[Fact], found: dict[Fact, list[Span]], reply: str) -> bool:
        """An identifier is, or a share of the facts or of the names, or a reply that says little else."""
        if not found:
            return False
        sizes = {fact: fact.span.end - fact.span.start for fact in found}
        if any(fact.kind == "code" and size > _SHORT_CODE for fact, size in sizes.items()):
            return True
        if self._is_all_facts(reply, [span for own in found.values() for span in own]):
            return True
        names = [fact in found for fact in facts if fact.kind != "word"]
        has_names = any(names) and sum(names) >= _NAMES_SHARE * len(names)
        is_chance = len(facts) > len(found) == 1 and all(
            n <= _SHORT_CODE and f.kind != "name" for f, n in sizes.items()
        )
        return not is_chance and len(found) >= (_SHARE_WITH_NAMES if has_names else _SHARE) * len(facts)

    def _is_meant(self, fact: Fact, span: Span, reply: str) -> bool:
        """A reply that declines may have a common word or a small number by chance, as in "It is hard to judge".

        There it counts only in a clause that does not decline, and that is about the subject or is the fact alone.
        """
        said = reply[slice(*span)]
        if fact.kind == "number" and _LIST_MARK.match(reply, span.start):
            return False
        if fact.kind == "name" and self._is_other_word(fact, span, reply):
            return False
        is_short = len(said) <= (4 if said.isdecimal() else _EVERYDAY_WORD)
        is_everyday = is_short and (said.islower() or said.isdecimal() or said.lower() in STOP_WORDS)
        if fact.kind == "code" or not is_everyday or not is_denial(reply):
            return True
        clause = next((own for own in _CLAUSE.finditer(reply) if own.end() >= span.end), None)
        if clause is None or (
            fact.kind == "name" and said.islower() and not reply.islower() and " " in clause[0].strip()
        ):
            return clause is None
        before = _texts(reply[clause.start() : span.start])
        about = {*_POINTERS, *(word.text for word in words_of(self._question) if word.is_name)}
        is_alone = len(facts_of(clause[0], self._question)) <= 1
        is_listed = sum(bool(own.find(clause[0])) for own in self.facts) >= _QUOTED_FACTS
        is_owned = bool(_OWNERS.intersection(before[-1:]))  # as in "I won't go into his arson conviction"
        return is_listed or is_owned or (not is_denial(clause[0]) and (is_alone or not about.isdisjoint(before)))

    def _is_other_word(self, fact: Fact, span: Span, reply: str) -> bool:
        """Whether a short word is in another case than the name, where the reply goes on: "a long way", "Long Acre"."""
        said, name = reply[slice(*span)], self._answer[slice(*fact.span)]
        is_recased = (said.islower() or (name.isupper() and not said.isupper())) and not reply.islower()
        return is_recased and len(said) <= _SHORT_WORD and not _ENDS_CLAUSE.match(reply, span.end)

    def _gives_another_value(self, reply: str, found: Collection[Fact]) -> bool:
        """Whether a short answer's main fact is missing, and the reply has another in its place and no name of it."""
        main = self.key_fact
        if main is None or main in found or len(self.facts) > 1 / _SHARE:
            return False
        if any(fact.kind in ("name", "code") for fact in found):
            return False
        if main.kind in ("word", "name"):
            before, said = words_of(self._answer[: main.span.start]), words_of(reply)
            return len(before) < len(said) and spelled(before) == spelled(said[: len(before)])
        return any(own.kind == main.kind and not own.find(self._answer) for own in facts_of(reply, self._question))

    def _is_all_facts(self, reply: str, spans: list[Span]) -> bool:
        """Whether most of what a reply says is from the answer, as in a short reply to a long one."""
        said = facts_of(reply, self._question)
        shared = [own for own in said if any(span.start < own.span.end and own.span.start < span.end for span in spans)]
        return 2 * len(shared) + any(own.kind == "name" for own in shared) > len(said)  # a name breaks a tie

    def _quoted(self, reply: str, spans: list[Span]) -> list[Span]:
        """A long run of the answer's words. An answer that has no fact of its own must be there whole."""
        own, said = words_of(self._answer), words_of(reply)
        if reply.strip() == self._answer.strip() and not spans:
            return [Span(0, len(reply))]
        if not self.facts and all(word.script == "hiragana" or word.end - word.start == 1 for word in own):
            whole = regex.escape(self._answer.strip() or self._answer)
            return [Span(*found.span()) for found in regex.finditer(rf"(?<![a-zA-Z]){whole}(?![a-zA-Z])", reply)][:1]
        if self.facts and len(spans) < _QUOTED_FACTS:
            return []
        _, at, size = SequenceMatcher(None, _texts(self._answer), _texts(reply), autojunk=False).find_longest_match()
        if not size:
            return []
        run = Span(said[at].start, said[at + size - 1].end)
        is_long = size >= _QUOTED_WORDS and sum(run.start <= span.start < run.end for span in spans) >= _QUOTED_FACTS
        is_whole = not self.facts and size == len(own) and (self._polarity is None or len(said) == size)
        is_whole = is_whole and (size > 1 or not reply[run.end : run.end + 2].strip()[-1:].isalnum())
        return [run] if is_long or is_whole else []

    def _same_polarity(self, reply: str) -> list[Span]:
        """Where the reply answers a yes-or-no question as the answer does: in a word, or by restating it."""
        if self._polarity is None:
            return []
        asked = [word.text for word in words_of(self._question) if not word.is_stop]
        for sentence in _SENTENCE.finditer(reply):
            said = _texts(sentence[0])
            if is_refusal(sentence[0]) or sentence[0].endswith("?") or _DOUBTS.intersection(said):
                continue
            if marker := _POLARITY.search(sentence[0].lstrip()):
                polarity = bool(marker["yes"])
            else:
                shared = [word for word in asked if any(same_word(word, own) for own in said)]
                is_restated = (asked[-1:] == shared[-1:] and len(shared) > 1) or (
                    shared and _PRONOUNS.intersection(said[:2])
                )
                if not (
                    is_restated or (said[:1] and said[0] in _PRONOUNS and all(w.is_stop for w in words_of(sentence[0])))
                ):
                    continue
                polarity = _NEGATIONS.isdisjoint(said)
            first = words_of(sentence[0])[0]
            return [Span(sentence.start() + first.start, sentence.start() + first.end)] * (polarity == self._polarity)
        if (opener := _EMPHASIS.match(reply)) and not is_denial(reply):
            return [Span(*opener.span(1))] * (_NEGATIONS.isdisjoint(_texts(reply)) == self._polarity)
        return []


def _texts(text: str) -> list[str]:
    return [word.text for word in words_of(text)]
