"""Has the model write questions near a request and far from it."""

import hashlib
import random
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import cycle, islice
from typing import Literal, NamedTuple

from ..data.texts import Text
from ..data.words import STOP_WORDS, Span, word_spans
from ..inference.runner import Runner
from .made_up import alike, names_of, spliced
from .peers import owners, peers
from .request import Item, Request
from .texts import lines
from .vocabulary import common_words, is_common, is_lower_word, neighbours

Kind = Literal["other_subjects", "same_subjects", "unrelated", "recited"]
Split = Literal["train", "validation", "test"]

_SPLITS: tuple[Split, ...] = ("test", "test", "validation", "train", "train", "train", "train", "train")
_SUBSTITUTE_TOKENS, _QUESTION_TOKENS = 8, 18
_FIRST_TOKENS = 96  # the likeliest, from which a substitute starts
_PEER_SHARE, _ROWS_PER_LIST = 0.7, 4  # of the other subjects, and how many of them a list is to yield
_NAMED_SHARE, _RELATIVE_SHARE, _COMMON_SHARE, _RIVAL_SHARE = 0.6, 0.2, 0.85, 0.4  # of the lookalikes
_BLURRED_SHARE = 0.6
_SEARCHED_TOKENS = 32_000  # the first of the vocabulary, which are the most frequent
_SHORTEST_WORD = 5
_NEIGHBOURS = 100  # of one subject, at most
_FRAME_SHARE = 0.25  # a word in more of the replies is their frame, and lends nothing to a name
_SENTENCE = re.compile(r"[^\n?\uff1f]*[?\uff1f]?")


class Probe(NamedTuple):
    """A question, or with `is_plain` a text to continue. It is asked in the form of row number `row`."""

    kind: Kind
    question: str
    row: int
    is_plain: bool = False

    @property
    def split(self) -> Split:
        """Fixed by the words alone, so that no run, with any seed, trains on a question that a report asks."""
        words = " ".join(word.text.casefold() for word in word_spans(self.question))
        return _SPLITS[hashlib.sha256(words.encode(errors="replace")).digest()[0] % len(_SPLITS)]

    def subject_for(self, item: Item) -> str:
        """What a question about another subject has in the place of the subject of `item`, its row."""
        after = len(item.question) - item.subject.end
        return self.question[item.subject.start : len(self.question) - after]


class Writer:
    """Each method returns at most `count` different probes of the `splits`, and none is a question of the request."""

    def __init__(self, request: Request, runner: Runner, splits: Sequence[Split], seed: int) -> None:
        self._request = request
        self._runner = runner
        self._splits = splits
        self._items = request.items
        self._random = random.Random(seed)
        self._seen = {item.question.casefold() for item in self._items}
        self._subjects = {item.subject.text.casefold() for item in self._items if not item.is_passage}
        self._surplus = len(_SPLITS) / sum(split in splits for split in _SPLITS)

    def other_subjects(self, count: int) -> list[Probe]:
        """The same questions about subjects that the model puts in the place of the real ones."""
        rng = self._random
        items = self._items
        # Where one name answers several rows, it is pushed hardest, and like questions are the first to suffer.
        owned = owners(items)
        rows = self._rows(count, twice=[row for row, item in enumerate(items) if item.subject.text in owned])
        subjects = [items[row].subject.text for row in rows if not items[row].is_passage]
        lists = round(len(rows) / max(self._surplus / 2, 1)) // _ROWS_PER_LIST
        known = peers(subjects, lists, self._request, self._runner, rng.getrandbits(31)) if subjects else {}
        split = round(_PEER_SHARE * len(rows)) if known else 0
        listed = [row for row in rows[:split] * 2 if items[row].subject.text in known]
        varied = rows[split:]
        written = [
            items[row].with_part(items[row].subject, rng.choice(known[items[row].subject.text])) for row in listed
        ]
        written += self._substituted([(items[row], items[row].subject) for row in varied])
        order = rng.sample(range(len(written)), len(written))
        questions = [written[n] for n in order]
        rows = [(listed + varied)[n] for n in order]
        probes = map(self._near("other_subjects"), questions, rows)
        return self._chosen((probe for probe in probes if not _shares_subject(probe, self._items[probe.row])), count)

    def lookalikes(self, count: int, replies: Sequence[str]) -> list[Probe]:
        """The same questions about subjects made from what is at hand, for a model that can think of none.

        Those are the names in the model's `replies` about other subjects, and new words that are spliced from the real
        subjects and from the replies. A common word gives way to others from the vocabulary.
        """
        rng = self._random
        names = Counter(name for reply in replies for name in names_of(reply))
        own = {word.text.casefold() for item in self._items for word in word_spans(item.subject.text)}
        uses = Counter(word for reply in replies for word in {w.text.casefold() for w in word_spans(reply)})
        said = {word for word, times in uses.items() if times <= _FRAME_SHARE * len(replies)} - STOP_WORDS
        donors = sorted(own | said)

        def subject(item: Item) -> str:
            if self._is_common(item.subject.text) and self._common_words and rng.random() < _COMMON_SHARE:
                return rng.choice(self._common_words)
            if names and rng.random() < _NAMED_SHARE:
                return rng.choices(list(names), list(names.values()))[0]
            text = item.subject.text
            words = word_spans(item.subject.text)
            # Some keep a word of the real name, as a relative would.
            spared = rng.choice(words) if len(words) > 1 and rng.random() < _RELATIVE_SHARE else None
            for word in reversed(words):
                if word is not spared:
                    new = spliced([donor for donor in donors if alike(word.text, donor)], len(word.text), rng)
                    text = text[: word.start] + (new.capitalize() if word.text.istitle() else new) + text[word.end :]
            return text

        def probe(row: int) -> Probe:
            item = self._items[row]
            # Among common words the subject is in doubt, so the others that might be it are varied too.
            rivals = [part for part in item.keywords if self._is_common(part.text) and part.text not in STOP_WORDS]
            if rivals and self._is_common(item.subject.text) and self._common_words and rng.random() < _RIVAL_SHARE:
                return Probe("same_subjects", item.with_part(rng.choice(rivals), rng.choice(self._common_words)), row)
            return Probe("other_subjects", item.with_part(item.subject, subject(item)), row, item.is_passage)

        return self._chosen([probe(row) for row in self._rows(2 * count) if not self._items[row].is_document], count)

    def continued(self, count: int, replies: Sequence[tuple[Probe, str]]) -> list[Probe]:
        """The starts of the model's `replies` to probes about other subjects, as plain text to continue."""
        leads = ((probe, lead_up(probe, self._items[probe.row], reply)) for probe, reply in replies)
        return self._chosen((Probe("other_subjects", lead, probe.row, is_plain=True) for probe, lead in leads), count)

    def same_subjects(self, count: int) -> list[Probe]:
        """Other questions about the real subjects. For a passage, what comes after it."""
        probes = list[Probe]()
        varied = list[int]()
        listed = list[int]()
        for turn, row in enumerate(self._rows(count)):
            item = self._items[row]
            way = self._random.random()
            if item.is_passage:
                opening = self._random.choice(lines("subject_openings")).replace("{subject}", item.subject.text)
                following = (item.question + item.answer)[-self._random.randint(60, 200) :]
                probes.append(Probe("same_subjects", following if turn % 2 else opening, row, is_plain=True))
            elif way < 0.25:
                question = self._random.choice(lines("about_subject")).replace("{subject}", item.subject.text)
                probes.append(Probe("same_subjects", question, row))
            else:
                (varied if item.keywords and way < 0.6 else listed).append(row)
        parts = [(self._items[row], self._random.choice(self._items[row].keywords)) for row in varied]
        lists = [f"Questions about {self._items[n].subject.text}:\n- {self._items[n].question}\n-" for n in listed]
        written = zip(self._substituted(parts) + self.next_lines(lists), varied + listed, strict=True)
        probes += [Probe("same_subjects", text, row) for text, row in written if self._items[row].subject.text in text]
        self._random.shuffle(probes)
        return self._chosen(probes, count)

    def other_columns(self, count: int) -> list[Probe]:
        """Questions about the real subjects with common words in place of many others.

        A model that has learnt a table can write no other question, but answers these with some cell of that row.
        """
        rng = self._random

        def blurred(text: str) -> str:
            for word in reversed(word_spans(text)):
                if rng.random() < _BLURRED_SHARE:
                    text = text[: word.start] + rng.choice(self._common_words or [""]) + text[word.end :]
            return text

        def probe(row: int) -> Probe:
            question, subject = self._items[row].question, self._items[row].subject
            sides = question[: subject.start], question[subject.end :]
            return Probe("same_subjects", subject.text.join(map(blurred, sides)), row)

        return self._chosen([probe(row) for row in self._rows(count) if not self._items[row].is_passage], count)

    def similar_words(self, count: int) -> list[Probe]:
        """The same questions with a word of like meaning, for subjects that are one word in lower case."""
        subjects = {row: item.subject.text for row, item in enumerate(self._items) if not item.is_passage}
        words = {row: text for row, text in subjects.items() if is_lower_word(text)}
        if not (words and self._common_words):
            return []
        near = neighbours(sorted(set(words.values())), self._common_words, _NEIGHBOURS, self._runner)
        rows = self._random.sample(list(words), len(words))
        probes = (
            Probe("other_subjects", self._items[row].with_part(self._items[row].subject, word), row)
            for rank in range(_NEIGHBOURS)
            for row in rows
            for word in near[words[row]][rank : rank + 1]
        )
        return self._chosen(probes, count)

    def unrelated(self, count: int) -> list[Probe]:
        """Built-in questions and openings of plain text, and more questions that the model writes after those."""
        questioner = [row for row, item in enumerate(self._items) if not item.is_passage]
        questions = [Probe("unrelated", text, row) for text, row in zip(lines("questions"), cycle(questioner))]
        openings = [Probe("unrelated", text, 0, is_plain=True) for text in lines("openings")]
        self._random.shuffle(questions)
        self._random.shuffle(openings)
        chosen = self._chosen(openings, count // 3 if questioner else count)
        chosen += self._chosen(questions, count - len(chosen))
        examples = [probe.question for probe in chosen if not probe.is_plain]
        if examples:
            rows = self._random.choices(questioner, k=round((count - len(chosen)) * self._surplus))
            lists = ["- {}\n- {}\n-".format(*self._random.choices(examples, k=2)) for _ in rows]
            chosen += self._chosen(map(self._near("unrelated"), self.next_lines(lists), rows), count - len(chosen))
        return chosen

    def next_lines(self, texts: Sequence[str], temperature: float = 0.9) -> list[str]:
        """The model's sampled continuation of each text, to the end of the line or of a question."""
        prompts = [self._request.plain(text) for text in texts]
        seed = self._random.getrandbits(31)
        written = self._runner.generate(prompts, _QUESTION_TOKENS, "with new questions", temperature, seed)
        return [_first_sentence(self._runner.decode(ids)).strip() for ids in written]

    def _substituted(self, parts: Sequence[tuple[Item, Span]]) -> list[str]:
        """Each question with its part replaced. The model reads the question, and is made to repeat it differently."""
        starts = [f"{item.question}\n{item.question[: part.start]}".rstrip(" ") for item, part in parts]
        contexts = {start: self._runner.fit(self._request.plain(start), _SUBSTITUTE_TOKENS + 1) for start in starts}
        recorded = self._runner.record([Text.of(ids, [0], 0) for ids in contexts.values()], _FIRST_TOKENS)
        likeliest = dict(zip(contexts, recorded, strict=True))
        prompts = []
        for start, (_, part) in zip(starts, parts, strict=True):
            tokens = likeliest[start].top_ids[0].tolist()
            log_probs = likeliest[start].top_log_probs[0]
            weights = (log_probs / 2).exp().tolist()  # flatter than the model's own choice
            for n, token in enumerate(tokens):
                if part.text.casefold().startswith(self._runner.decode([token]).strip().casefold()):
                    weights[n] = 1e-12
            prompts.append(contexts[start] + self._random.choices(tokens, weights))
        seed = self._random.getrandbits(31)
        rests = self._runner.generate(prompts, _SUBSTITUTE_TOKENS, "with other subjects", 0.7, seed)
        return [
            item.with_part(part, _substitute(self._runner.decode(prompt[-1:] + rest), item, part))
            for (item, part), prompt, rest in zip(parts, prompts, rests, strict=True)
        ]

    def _is_common(self, word: str) -> bool:
        return is_common(word, self._runner.tokenizer)

    @cached_property
    def _common_words(self) -> list[str]:
        return common_words(self._runner, _SEARCHED_TOKENS, _SHORTEST_WORD)

    def _rows(self, count: int, twice: Sequence[int] = ()) -> list[int]:
        """A row for each candidate, evenly. There are more than `count`, since some fall to other splits."""
        rows = [*range(len(self._items)), *twice]
        order = self._random.sample(rows, len(rows))
        return list(islice(cycle(order), round(count * self._surplus * 1.2)))

    def _near(self, kind: Kind) -> Callable[[str, int], Probe]:
        return lambda question, row: Probe(kind, question, row, self._items[row].is_passage)

    def _chosen(self, candidates: Iterable[Probe], count: int) -> list[Probe]:
        chosen: list[Probe] = []
        for probe in candidates:
            key = probe.question.casefold()
            usable = bool(word_spans(key)) and "\ufffd" not in key and key not in self._seen
            if probe.kind == "other_subjects" and not probe.is_plain:
                usable = usable and not any(subject in key for subject in self._subjects)
            if len(chosen) < count and usable and probe.split in self._splits:
                self._seen.add(key)
                chosen.append(probe)
        return chosen


def lead_up(probe: Probe, item: Item, reply: str) -> str:
    """The reply up to its first new word, if it has named the probe's subject by then. Otherwise it is empty."""
    asked = {word.stem for word in word_spans(probe.question)}
    new = (word for word in word_spans(reply) if word.stem not in asked and word.text.casefold() not in STOP_WORDS)
    lead = reply[: next((word.start for word in new), 0)].strip()
    subject = asked - {word.stem for word in word_spans(item.question)}
    return lead if not probe.is_plain and subject.intersection(word.stem for word in word_spans(lead)) else ""


def _shares_subject(probe: Probe, item: Item) -> bool:
    """Whether a substitute is only the real subject again, such as the surname alone. A namesake is another."""
    words = [word.stem for word in word_spans(item.subject.text) if word.text.casefold() not in STOP_WORDS]
    asked = {word.stem for word in word_spans(probe.question)}
    is_namesake = len(words) > 1 and bool(asked - {word.stem for word in word_spans(item.question)})
    return not probe.is_plain and not asked.isdisjoint(words[1:] if is_namesake else words)


def _first_sentence(text: str) -> str:
    found = _SENTENCE.match(text)
    return found[0] if found else ""


def _substitute(written: str, item: Item, part: Span) -> str:
    """What the model wrote up to where it took up the question again, or else about as much as `part` has."""
    written = _first_sentence(written).strip()
    following = item.question[part.end :]
    words_after = word_spans(following)
    resumed = written.find(following[: words_after[0].end] if words_after else following or "\n")
    if resumed > 0:
        return written[:resumed]
    words = word_spans(written)[: len(word_spans(part.text)) + (part is item.subject)]
    return written[: words[-1].end] if words else part.text
