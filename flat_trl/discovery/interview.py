"""Asks a model in its own format, and weighs the words of a reply."""

import random
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..data.prompts import CHAT, PromptFormat
from ..data.spelling import Spelling
from ..data.texts import Text, common_length
from ..data.tokenization import Encoder
from ..data.words import Span
from ..inference.runner import Runner

_LINE_TOKENS = 20
_QUESTION = re.compile(r"[^\n?\uff1f]+[?\uff1f]")


class Prompt(NamedTuple):
    """A `question`, or with an `opening` the plain text that leads up to its answer."""

    question: str
    opening: str = ""


class Exchange(NamedTuple):
    prompt: Prompt
    reply: str


class Interview:
    """All its random choices follow from `seed`."""

    def __init__(self, runner: Runner, form: PromptFormat, seed: int) -> None:
        self.random = random.Random(seed)
        self._runner = runner
        self._encoder = Encoder(runner.tokenizer)
        self._form = form.resolve(runner.tokenizer)
        if self._form.pattern == CHAT:  # a thought would use up the few tokens of a reply
            variables = {"enable_thinking": False, **(form.chat_template_kwargs or {})}
            self._form = PromptFormat(CHAT, form.system_prompt, variables)

    def ask(self, prompts: Sequence[Prompt], tokens: int, label: str, temperature: float = 0.0) -> list[Exchange]:
        encoded = [self._runner.fit(self._tokens(prompt), tokens) for prompt in prompts]
        replies = self._runner.generate(encoded, tokens, label, temperature, self.random.getrandbits(31))
        texts = (Spelling(self._runner.tokenizer, a + b, len(a)).text for a, b in zip(encoded, replies, strict=True))
        return [Exchange(prompt, self._own_turn(text)) for prompt, text in zip(prompts, texts, strict=True)]

    def write_questions(self, texts: Sequence[str], temperature: float = 0.0) -> list[str]:
        """The question with which the model continues each text, or an empty one."""
        written = self.ask([Prompt("", text) for text in texts], _LINE_TOKENS, "with new questions", temperature)
        return [found[0].strip() if (found := _QUESTION.match(one.reply)) else "" for one in written]

    def log_probs(self, exchanges: Sequence[Exchange], parts: Sequence[Sequence[Span]]) -> list[list[float]]:
        """The log-probability of each of the `parts` of each reply, after all that comes before it."""
        texts, places = [], []
        for exchange, own in zip(exchanges, parts, strict=True):
            ids, first = self._with_reply(exchange)
            spelling = Spelling(self._runner.tokenizer, ids, first)
            shift = (
                max(spelling.text.find(exchange.reply.strip()), 0) - len(exchange.reply) + len(exchange.reply.lstrip())
            )
            tokens = [spelling.tokens(Span(part.start + shift, part.end + shift, "")) or [first] for part in own]
            targets = sorted({token for some in tokens for token in some})
            fitted = self._runner.fit(ids[: targets[-1] + 1], 0)
            texts.append(Text(fitted, [max(target + len(fitted) - targets[-1] - 1, 1) for target in targets], 0))
            places.append([[targets.index(token) for token in some] for some in tokens])
        values = self._runner.log_probs(texts)
        return [[float(row[some].sum()) for some in own] for row, own in zip(values, places, strict=True)]

    def length(self, text: str) -> int:
        """In tokens."""
        return len(self._runner.tokenizer.encode(text, add_special_tokens=False))

    def _tokens(self, prompt: Prompt) -> list[int]:
        return self._encoder.prompt(
            {"prompt": prompt.opening} if prompt.opening else self._form.question(prompt.question)
        )

    def _with_reply(self, exchange: Exchange) -> tuple[list[int], int]:
        """All tokens, and the place of the reply's first."""
        prompt, reply = exchange
        if prompt.opening:
            ids = self._encoder.prompt({"prompt": prompt.opening + reply})
            return ids, max(common_length([ids, self._tokens(prompt)]), 1)
        prompt_ids, (reply_ids,), _ = self._encoder(
            self._form.question(prompt.question), [self._form.answer(reply.strip())]
        )
        return prompt_ids + reply_ids, len(prompt_ids)

    def _own_turn(self, reply: str) -> str:
        """A base model goes on to write the next question."""
        label = "" if self._form.pattern == CHAT else str(self._form.pattern).partition("{q}")[0].strip()
        return reply.partition(f"\n{label}")[0] if label else reply
