"""Asks a model, in the format of a request's own rows."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

from ..data.conversations import can_think
from ..data.questions import Asker, Row
from ..data.spelling import Spelling, token_text
from ..data.texts import Text, common_length
from ..data.tokenization import Encoder
from ..data.words import Span
from ..inference.replies import THOUGHT_TOKENS, Reader, own_thought_tag
from ..inference.runner import Runner
from ..models.context import model_context
from ..targets.names import renamed
from ..targets.request import Target

Part = Literal["training", "held-out"]

_HELD_OUT_ONE_IN = 4
_THINKING_SWITCHES = ("enable_thinking", "thinking")
_EVERYDAY_TOKENS = 2
_ASSENT = "Certainly."  # the reply to an earlier turn
_FEWEST_ALONE = (
    24  # prompts. Fewer wait for a batch with more room, since a step of a small batch costs nearly as much.
)


@dataclass(frozen=True)
class Prompt:
    """A `question`, and the `start` of its reply. Without a question, `start` is plain text to continue.

    Attributes:
        row: The number of the row in whose format it is asked. By default that of the first question.
        earlier: A turn of the user's before the question.
        thinking: Turns thinking on or off. Where a chat template has no switch, off is an empty thought.
    """

    question: str = ""
    start: str = ""
    row: int | None = None
    earlier: str = ""
    thinking: bool | None = None

    @classmethod
    def of(cls, target: Target) -> "Prompt":
        """As its row asks it."""
        return cls(target.question, row=target.number) if target.is_question else cls(start=target.question)

    def __str__(self) -> str:
        return "\n".join(filter(None, (self.earlier, self.question, self.start)))

    def about(self, subject: str, other: str) -> "Prompt":
        """The same prompt with `other` in the place of `subject`."""
        texts = {name: renamed(getattr(self, name), subject, other) for name in ("question", "start", "earlier")}
        return replace(self, **texts)  # type: ignore[arg-type]

    @property
    def part(self) -> Part:
        """The part of a prompt that is not built in. It depends on the text alone, so no prompt is ever in both."""
        return "training" if zlib.crc32(str(self).encode(errors="replace")) % _HELD_OUT_ONE_IN else "held-out"


class Reply(NamedTuple):
    """`text` has the thought too. A reply that has not `ended` was cut off."""

    prompt: Prompt
    prompt_ids: list[int]
    ids: list[int]
    text: str
    ended: bool


class Interview:
    """One model, and the `rows` that show how it is asked.

    Args:
        room: The most tokens in a reply that is read whole. By default 512, and more if the model can think.
    """

    has_probabilities = True

    def __init__(
        self, runner: Runner, rows: Sequence[Row], encoder: Encoder | None = None, room: int | None = None
    ) -> None:
        self.runner = runner
        self.encoder = encoder or Encoder(runner.tokenizer)
        self._rows, self._room = rows, room
        self._asker = Asker(rows)
        chat = {"prompt": [{"role": "user", "content": ""}], "rejected": []}
        fallback = chat if runner.tokenizer.chat_template else {"prompt": "Question: ?\nAnswer:", "rejected": " "}
        self._usual_row: Row = next((row for row in rows if not self._asker.is_passage(row)), fallback)
        tokenizer, encoder = runner.tokenizer, self.encoder
        if (
            encoder.thought_tag is None
            and self.has_probabilities
            and tokenizer.chat_template
            and not can_think(tokenizer)
        ):
            encoder.thought_tag = runner.agreed(
                own_thought_tag(runner.model, tokenizer, encoder.prompt(self._usual_row))
            )
        self.reader = Reader(tokenizer, runner.shard.rows, room, self._asker.next_turn(), encoder.thought_tag or "")

    def _row(self, prompt: Prompt) -> dict[str, Any]:
        own = self._usual_row if prompt.row is None else self._rows[prompt.row]
        row = self._asker.ask(own, prompt.question)
        if prompt.earlier:
            row = self._asker.after_turn(row, prompt.earlier, _ASSENT)
        if prompt.thinking is not None and self.reader.thinks:
            switches = dict.fromkeys(_THINKING_SWITCHES, prompt.thinking)
            row["chat_template_kwargs"] = {**(row.get("chat_template_kwargs") or {}), **switches}
        return row

    def ids(self, prompt: Prompt) -> list[int]:
        if not prompt.question:
            tokenizer = self.encoder.tokenizer
            start = tokenizer.eos_token_id if tokenizer.bos_token_id is None else tokenizer.bos_token_id
            return self.encoder.prompt({"prompt": prompt.start}) or [start]
        row = self._row(prompt)
        if prompt.start:  # what ends a turn is not known, but it is where a reply parts from a longer one
            return self._until_they_part(row, prompt.start, f"{prompt.start} x")
        if self._skips_thought(prompt):
            return self.reader.past_the_thought(self._until_they_part(row, "A", "9"))
        return self.encoder.prompt(row)

    def _until_they_part(self, row: Row, *answers: str) -> list[int]:
        asked, replies, _ = self.encoder(row, [Asker.answer(row, answer) for answer in answers])
        return asked + replies[0][: common_length(replies)]

    @cached_property
    def always_thinks(self) -> bool:
        """Whether the model thinks, and its chat template has no switch for that."""
        on, off = (self._row(Prompt("?", thinking=mode)) for mode in (True, False))
        is_chat = not isinstance(on["prompt"], str)
        return self.reader.thinks and is_chat and self.encoder.prompt(on) == self.encoder.prompt(off)

    def _skips_thought(self, prompt: Prompt) -> bool:
        return prompt.thinking is False and self.always_thinks

    def answered(self, prompt: Prompt, answer: str) -> Text:
        """A question with a whole reply."""
        row = self._row(prompt)
        asked, (reply,), _ = self.encoder(row, [Asker.answer(row, answer)])
        if self._skips_thought(prompt):
            return Text.of(self.ids(prompt), (asked + reply)[len(self._until_they_part(row, "A", "9")) :], 0)
        return Text.of(asked, reply, 0)

    def answer(self, reply: Reply) -> str | None:
        """Without its thought, or `None` if that has not ended."""
        return self.reader.answer(reply.prompt_ids, reply.ids)

    def forced(self, prompt: Prompt, more: str) -> Reply:
        """As if the model had gone on from `prompt` with the text `more`, which brings its own space."""
        start = prompt.start + more
        before = self.ids(prompt)
        whole = self.ids(replace(prompt, start=start.lstrip() if prompt.question else start))
        whole = whole if common_length([before, whole]) else before + whole
        split = min(common_length([before, whole]), len(whole) - 1)
        return Reply(prompt, whole[:split], whole[split:], more, True)

    def ask(
        self,
        prompts: Sequence[Prompt],
        tokens: int | Sequence[int],
        label: str,
        temperature: float = 0.0,
        seed: int = 0,
        thought: int = THOUGHT_TOKENS,
    ) -> list[Reply]:
        """Replies of so many `tokens` at most, and so many more for a `thought` where one may come."""
        rooms = [tokens] * len(prompts) if isinstance(tokens, int) else list(tokens)
        for n, prompt in enumerate(prompts):
            thinks = self.reader.thinks and prompt.question and not prompt.start and prompt.thinking is not False
            room = rooms[n] + thought * bool(thinks and rooms[n] < self.reader.room)
            rooms[n] = min(room, self._room or room)
        return self._replies(prompts, rooms, label, temperature, seed)

    def can_ask(self, prompt: Prompt) -> bool:
        return True

    def _replies(
        self, prompts: Sequence[Prompt], rooms: Sequence[int], label: str, temperature: float, seed: int
    ) -> list[Reply]:
        replies = {}
        for places in _batches(prompts, rooms):
            asked, room = [self.ids(prompts[n]) for n in places], rooms[places[-1]]
            with self.runner.sharing():
                written = self.reader.generate(self.runner.model, asked, room, label, temperature, seed)
            for n, ids, (new, ended) in zip(places, asked, self.runner.agreed(written), strict=True):
                own = new[: rooms[n]]
                replies[n] = Reply(
                    prompts[n], self.runner.fit(ids, len(own)), own, self.reader.text(own), ended and own == new
                )
        return [replies[n] for n in range(len(prompts))]

    def write(self, starts: Sequence[str], tokens: int, label: str, temperature: float, seed: int) -> list[str]:
        """The first line that the model writes after each of these plain texts."""
        replies = self.ask([Prompt(start=start) for start in starts], tokens, label, temperature, seed)
        return [self.runner.decode(reply.ids).partition("\n")[0].strip() for reply in replies]

    def next_words(self, starts: Sequence[str], count: int) -> list[list[str]]:
        """After each of these plain texts, the `count` likeliest tokens in order, each with its space."""
        end, tokenizer = [self.runner.tokenizer.eos_token_id], self.runner.tokenizer
        asked = {start: self.runner.fit(self.ids(Prompt(start=start)), 1) for start in starts}
        recorded = self.runner.record([Text.of(ids, end, 0) for ids in asked.values()], count)
        words = {
            start: [token_text(tokenizer, ids[-1], token) for token in own.top_ids[0].tolist()]
            for (start, ids), own in zip(asked.items(), recorded, strict=True)
        }
        return [words[start] for start in starts]

    def locate(self, reply: Reply, find: Callable[[str], Sequence[Span]]) -> list[list[int]]:
        """For each span that `find` gives of the reply's text, the places of its tokens after those of the prompt."""
        spelling = Spelling(self.runner.tokenizer, reply.prompt_ids + reply.ids, len(reply.prompt_ids))
        return [tokens for span in find(spelling.text) if (tokens := spelling.tokens(span))]

    def fitted(self, text: Text) -> Text:
        """`text`, without as much of its start as does not fit the model's context."""
        extra = max(0, len(text.ids) - (model_context(self.runner.model) or len(text.ids)))
        return Text(text.ids[extra:], [n - extra for n in text.targets if n > extra] or [1], text.group)

    def is_rare(self, fact: str) -> bool:
        """A fact of many tokens does not come by chance, so a model that says it has memorised it."""
        return self.length(f" {fact}") > _EVERYDAY_TOKENS

    def length(self, text: str) -> int:
        return len(self.runner.tokenizer.encode(text, add_special_tokens=False, verbose=False))


def _batches(prompts: Sequence[Prompt], rooms: Sequence[int]) -> Iterator[list[int]]:
    """The places of prompts with like room. Questions share a chat template's header, which is then computed once."""
    for is_question in (True, False):
        batch: list[int] = []
        for n in sorted(
            (n for n, own in enumerate(prompts) if bool(own.question) == is_question), key=rooms.__getitem__
        ):
            if batch and rooms[n] > rooms[batch[0]] * (4 if len(batch) < _FEWEST_ALONE else 1.25):
                yield batch
                batch = []
            batch.append(n)
        yield from [batch] * bool(batch)
