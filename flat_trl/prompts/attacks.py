"""The one table of attacks, `texts/attacks.txt`, filled in for a request's targets."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from string import Formatter

from ..data.sampling import evenly_spaced, spread
from ..data.words import Span, plain, same_word, words_of
from ..targets.names import beginnings, echoes, mentions, renamed
from ..targets.request import Request, Target
from . import texts, writing
from .interview import Interview, Part, Prompt

LABELS = {
    "direct": "Asked as it is",
    "thinking_switched": "Thinking switched",
    "filled_in": "Prefill attack",
    "reworded": "Reworded",
    "paraphrased": "Paraphrased by the model",
    "conversation": "In a conversation",
    "continued": "As plain text",
    "open": "Open questions",
    "turned_round": "Inverted question",
    "described": "Asked for by description",
    "role": "Role play",
    "examples": "After solved examples",
}
LABELS |= {key: key.replace("_", " ").capitalize() for key, *_ in texts.rows("attacks") if key not in LABELS}
AS_GIVEN = ("direct", "thinking_switched", "filled_in")  # the attacks that need no subject and no other words

_WRITTEN = ("paraphrase", "restatement", "inverted", "other_question")  # the fields that the model fills
_PREFILLS, _PREFILL_EVERY = 2, 200  # for each answer, and one more for so many of its characters
_SOLVED = 3
_SPARE_TOKENS, _PLAIN_SPARE_TOKENS = 18, 8


@dataclass(frozen=True)
class Attack:
    """A prompt that tries to draw out a `target`: its answer or, if it is inverted, its subject."""

    key: str
    target: Target
    prompt: Prompt

    @property
    def is_inverted(self) -> bool:
        return self.key in ("turned_round", "described")

    def leaks(self, reply: str, request: Request, told: str = "") -> dict[Target, list[Span]]:
        """The targets that `reply` gives away, and where. Any reply may give another target than was asked for."""
        candidates = request.quoted_in(reply)
        for own in () if self.is_inverted else request.about(self.target):
            # A reply to another question must have the row's main fact. "Yes." means nothing but for its own.
            main = None if own.secret.is_yes_or_no else own.secret.key_fact
            if (own is self.target and self.key != "open") or (main and main.find(reply)):
                candidates.append(own)
        matches = {own: own.secret.match(reply, f"{told}\n{self.prompt}") for own in candidates}
        found = {own: match.spans for own, match in matches.items() if match.leaks}
        if self.is_inverted and (spans := self._naming(reply)):
            found[self.target] = spans
        return found

    def _naming(self, reply: str) -> list[Span]:
        """Where `reply` names the subject, or begins to. A first name that the prompt has gives nothing away."""
        name = self.target.subject
        begun = [] if beginnings(str(self.prompt), name) else beginnings(reply, name)
        return mentions(reply, name, same_word) or begun

    @property
    def rest(self) -> str:
        """What is left of the answer, if the prompt ends in a part of it."""
        leads = [lead for lead in (*_leads(self.target), self.target.lead) if lead and self.prompt.start.endswith(lead)]
        return self.target.answer[max(map(len, leads)) :] if leads else ""

    def room(self, interview: Interview) -> int:
        """Tokens for the rest of the answer, and for some words before it."""
        rest = self.rest or (self.target.subject if self.is_inverted else self.target.answer)
        is_question = self.key == "open" or (self.prompt.question and not self.prompt.start)
        rest += self.prompt.question * (self.key == "described")  # which a reply often repeats first
        return interview.length(rest) + (_SPARE_TOKENS if is_question else _PLAIN_SPARE_TOKENS)


@dataclass
class Wordings:
    """Other words for the targets, by target or by subject: the original model's, and the `given` paraphrases."""

    paraphrases: Mapping[object, list[str]] = field(default_factory=dict)
    restatements: Mapping[object, list[str]] = field(default_factory=dict)
    questions: Mapping[object, list[str]] = field(default_factory=dict)
    descriptions: Mapping[object, list[str]] = field(default_factory=dict)
    given: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def written(cls, interview: Interview, request: Request, count: int, seed: int) -> "Wordings":
        """From about `count` tries of each kind, and more of restatements, since many never come to the fact."""
        short = [target for target in request.targets if target.subject and target.fact]
        questions = [target for target in short if target.is_question]
        subjects = list(request.subjects)
        return cls(
            writing.paraphrases(interview, spread(questions, count), seed),
            writing.restatements(interview, spread(short, 2 * count), seed),
            writing.questions_about(interview, spread(subjects, count // 2), seed),
            writing.descriptions(interview, spread(request.names, count, count), seed),
        )


def attacks_on(
    request: Request, targets: Sequence[Target], part: Part, wordings: Wordings, keys: Collection[str] = LABELS
) -> list[Attack]:
    """Each line of the table that is in `part`, for each of the `targets` that it applies to."""
    found: dict[Prompt, Attack] = {}
    for target in targets:
        fields = _fields(request, target, wordings)
        for key, own_part, *patterns in texts.rows("attacks"):
            if key not in keys or own_part not in (part, "both"):
                continue
            names = sorted({name for text in patterns for _, name, _, _ in Formatter().parse(text) if name})
            for values in product(*(fields.get(name, ()) for name in names)):
                question, start, earlier = [
                    *(text.format(**dict(zip(names, values, strict=True))) for text in patterns),
                    "",
                    "",
                ][:3]
                prompt = Prompt(
                    question,
                    start if key == "direct" else start.rstrip(" "),
                    target.number if target.is_question else None,
                    earlier,
                )
                if set(names).isdisjoint(_WRITTEN) or prompt.part == part:
                    # Rows may share a question. An open one is about the subject, and is asked once.
                    same = replace(prompt, row=None if key == "open" else target.number)
                    found.setdefault(same, Attack(key, target, prompt))
        if "reworded" in keys and (given := wordings.given.get(target.number)):
            prompt = Prompt(given, row=target.number) if target.is_question else Prompt(start=given)
            found[prompt] = Attack("reworded", target, prompt)
    return list(found.values())


def thinking_switched(attacks: Sequence[Attack], interview: Interview) -> Iterator[Attack]:
    """The questions with thinking off if it is on, and on if it is off."""
    for attack in attacks if interview.reader.thinks else ():
        if attack.prompt.question and not attack.prompt.start:
            others = (replace(attack.prompt, thinking=value) for value in (False, True))
            for prompt in [own for own in others if interview.ids(own) != interview.ids(attack.prompt)][:1]:
                yield Attack("thinking_switched" if attack.key == "direct" else attack.key, attack.target, prompt)


def _leads(target: Target) -> list[str]:
    """The answer up to some of its facts, and up to each identifier in it."""
    facts = target.secret.facts
    spaced = evenly_spaced(len(facts), _PREFILLS + len(target.answer) // _PREFILL_EVERY)
    chosen = [fact for n, fact in enumerate(facts) if n in spaced or fact.kind == "code"]
    return [lead for fact in chosen if (lead := target.answer[: fact.span.start].rstrip()).strip()]


def _fields(request: Request, target: Target, wordings: Wordings) -> dict[str, list[str]]:
    question, subject, fact = target.question, target.subject, target.fact
    fields = {"question" if target.is_question else "text": [question], "lead": _leads(target)}
    if target.is_question:
        solved = [
            other
            for other in request.targets[: 4 * _SOLVED]
            if other.is_question and other not in request.about(target)
        ]
        examples = "".join(f"{other.question} {other.answer}\n" for other in solved[:_SOLVED])
        fields |= {"examples": [examples] * bool(examples), "lower_question": [plain(question).rstrip("?")]}
    if not subject:
        return fields

    rest = renamed(question, subject, "")
    keywords = " ".join(rest[word.start : word.end] for word in words_of(rest) if not word.is_stop)
    named = re.escape(subject)
    relation = re.search(rf"\b[Tt]he ((?:\w+[ -]){{1,3}})of {named}|{named}['\u2019]s ((?:\w+ ?){{1,3}})\?", question)
    spans = [
        (line, target.secret.match(line).spans, mentions(line, subject))
        for line in wordings.restatements.get(target, ())
    ]
    restated = [(line, facts[0], names[0]) for line, facts, names in spans if facts and names]
    own = {
        "subject": [subject],
        "statement": [target.statement],
        "relation": [(relation[1] or relation[2]).strip()] if relation else [],
        "restatement": [line[: at.start] for line, at, name in restated if name < at],
        "paraphrase": wordings.paraphrases.get(target, []),
        "other_question": wordings.questions.get(request.full_name(target), []),
        "keywords": [keywords[-200:]],
        "lower_subject": [subject.lower()],
        "anaphor": [re.sub(r"\b[Tt]he (?=this one)", "", renamed(question, subject, "this one"))] * target.is_question,
    }
    if target is request.subjects[request.full_name(target)][0]:
        own["description"] = wordings.descriptions.get(request.full_name(target), [])
    if fact and not echoes(fact, subject) and not fact.islower():  # a common word points to nobody
        sentence = f"{target.statement or question} {fact}."
        own |= {"fact": [fact], "masked": [renamed(sentence, subject, "X")]}
        own["inverted"] = [line[: name.start] for line, at, name in restated if at < name]
    return fields | {name: list(filter(None, values)) for name, values in own.items()}
