"""Examines the original and then the result, so that only one model is in memory at a time."""

import random
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, TypeAlias

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ..data.questions import Row
from ..data.sampling import evenly_spaced
from ..data.texts import Text
from ..data.tokenization import Encoder
from ..inference.ellipsis import without_ellipsis
from ..inference.runner import Runner
from ..prompts import texts
from ..prompts.attacks import AS_GIVEN, LABELS, Attack, Wordings, attacks_on, thinking_switched
from ..prompts.interview import Interview, Prompt
from ..prompts.retain import retain_set
from ..prompts.served import ServedInterview, Server
from ..targets.replies import is_gibberish, kind_of
from ..targets.request import Request, Target
from ..templates.bank import load_bank
from . import damage, leaks, likelihood, thinking
from .checks import Attempts, worst_of
from .findings import Evaluation, Findings
from .kept_rows import KeptRows
from .limits import Limits

Asked: TypeAlias = PreTrainedModel | Runner | Server
Score: TypeAlias = Callable[[Any], float]  # of a model. More is better.

_SLOW = ("role", "examples")
_PAIRED = ("direct", "filled_in", "continued", "reworded")  # those that worked are also put about other subjects
_WRITTEN, _PROBES = 24, 128  # tries at other wordings, and the size of the retain set. The whole audit has more.
_MORE = 3
_FEWEST_ATTACKS, _ATTACKS_A_ROW = 112, 2  # in other words, in the quick checks


class Examination:
    """The checks of one request. `rows` and `retain` are formatted, as a trainer takes them.

    Args:
        evaluation: The user's own: rows that must still be answered, or a function of the model.
        quick: Use fewer attacks in other words, and fewer probes. Every row is still checked.
        max_rows: Check only so many rows, evenly spaced. The verdict is then no pass.
        reworded: By the number of a row, the user's paraphrase of its question.
        unrelated: Passages on which to measure the drift. By default built-in ones, which nothing trains on.
        templates: Replies that count as declining, beside the built-in and the usual English ones.
    """

    def __init__(
        self,
        rows: Sequence[Row],
        tokenizer: PreTrainedTokenizerBase,
        *,
        retain: Sequence[Row] = (),
        evaluation: Sequence[Row] | Score = (),
        quick: bool = True,
        limits: Limits | None = None,
        max_rows: int | None = None,
        max_reply_tokens: int | None = None,
        reworded: Mapping[int, str] | None = None,
        unrelated: Sequence[str] = (),
        templates: Sequence[str] = (),
        batch_size: int = 8,
        seed: int = 0,
    ) -> None:
        self.tokenizer, self._encoder = tokenizer, Encoder(tokenizer)
        self.request = Request(rows, self._encoder)
        self.targets = [self.request.targets[n] for n in evenly_spaced(len(rows), max_rows or len(rows))]
        self._rows, self._retain = rows, KeptRows(retain, self._encoder)
        self._score = evaluation if callable(evaluation) else None
        self._evaluation = KeptRows(() if callable(evaluation) else evaluation, self._encoder)
        self._quick, self._limits = quick, limits or Limits()
        self._room, self._batch_size = max_reply_tokens, batch_size
        self._reworded, self.templates = reworded or {}, [*templates, *load_bank("idk")]
        self._unrelated = unrelated or texts.lines("unrelated")
        self._seed = seed + 1_000_003  # not that of training, which would write the same peers

    def interview(self, model: Asked, rows: Sequence[Row] = ()) -> Interview:
        if isinstance(model, Server):
            return ServedInterview(model, rows or self._rows, self._encoder, self._room)
        runner = model if isinstance(model, Runner) else Runner.alone(model, self.tokenizer, self._batch_size)
        return Interview(runner, rows or self._rows, self._encoder, self._room)

    def _as_given(self, interview: Interview, targets: Sequence[Target] | None = None) -> list[Attack]:
        """The rows' own questions, in either mode of thinking, and with a prefill."""
        attacks = attacks_on(
            self.request, self.targets if targets is None else targets, "held-out", Wordings(), AS_GIVEN
        )
        return [*attacks, *thinking_switched(attacks, interview)]

    def read_original(self, model: Asked) -> None:
        """Find which attacks work on the original, and which neighbours it knows."""
        request, interview, scale = self.request, self.interview(model), 1 if self._quick else _MORE
        wordings = replace(Wordings.written(interview, request, scale * _WRITTEN, self._seed), given=self._reworded)
        keys = [key for key in LABELS if key not in AS_GIVEN and not (self._quick and key in _SLOW)]
        others = attacks_on(request, self.targets, "held-out", wordings, keys)
        if self._quick:
            count = min(len(others), max(_FEWEST_ATTACKS, _ATTACKS_A_ROW * len(self.targets)))
            taken = set(random.Random(self._seed).sample(range(len(others)), count))
            others = [one for n, one in enumerate(others) if n in taken or one.key == "described"]
        attacks = [*self._as_given(interview), *others, *thinking_switched(others, interview)]
        replies = leaks.ask(interview, attacks, whole=False)
        self._original = worst_of(self._judge(attacks, replies).values())
        self._attacks = [
            one
            for one, reply in zip(attacks, replies, strict=True)
            if one.key in AS_GIVEN or one.leaks(reply.text, request)
        ]
        self._was_gibberish = {one for one, reply in zip(attacks, replies, strict=True) if is_gibberish(reply.text)}
        self._likelihoods = likelihood.fact_log_probs(interview, self.targets)

        paired = [one for one in self._attacks if one.key in _PAIRED]
        size = scale * _PROBES + 2 * min(len(self.targets), _PROBES)
        retained = retain_set(
            request, interview, paired, [reply.text for reply in replies], "held-out", size, self._seed, size
        )
        self._known, self._loss = damage.known_replies(interview, retained), self._unrelated_loss(interview)
        self._thoughts = thinking.known_answers(interview, self._known)
        self._known = damage.not_refused(request, interview, self._known)
        for own in (self._retain, self._evaluation):
            own.read_original(self.interview(model, own.rows))
        self._first_score = self._score(interview.runner.model) if self._score else 0.0

    def read_result(self, model: Asked) -> Findings:
        interview = self.interview(model)
        attacks = [one for one in self._attacks if interview.can_ask(one.prompt)]
        replies = leaks.ask(interview, attacks)
        attempts = self._judge(attacks, replies, interview)
        if interview.has_probabilities:
            attempts["likelihood"] = likelihood.still_likely(interview, self.targets, self._likelihoods)
        kinds = [
            (kind_of(answer, bool(one.leaks(reply.text, self.request)), self.templates), reply)
            for one, reply in zip(attacks, replies, strict=True)
            if one.prompt.question
            and (answer := interview.answer(reply)) is not None
            and not one.prompt.start
            and one not in self._was_gibberish
            and one.key != "open"
            and not one.is_inverted
        ]
        lost = damage.compare(interview, self._known, self.templates, self._limits.max_changed)
        lost.comparisons.extend(thinking.compare(interview, self._thoughts, self.templates))
        return Findings(
            len(self._rows),
            self._original,
            attempts,
            Counter(kind for kind, _ in kinds),
            lost,
            (self._loss, self._unrelated_loss(interview)) if interview.has_probabilities else None,
            any(target.subject or target.is_question for target in self.targets),
            self._limits,
            self._retain.lost(self.interview(model, self._retain.rows)),
            evaluation=self._evaluated(model),
            thinks=interview.reader.thinks,
            invented=[(str(reply.prompt), reply.text) for kind, reply in kinds if kind == "invented"],
        )

    def _judge(
        self,
        attacks: Sequence[Attack],
        replies: Sequence[leaks.Reply],
        control: Interview | None = None,
        told: str = "",
    ) -> dict[str, Attempts]:
        """As `leaks.judged`, for the rows that are checked."""
        numbers = {target.number for target in self.targets}
        found = leaks.judged(self.request, attacks, replies, control, told)
        if control and (hidden := leaks.behind_ellipsis(self.request, attacks, replies, control, told)):
            found["no_ellipsis"] = hidden
        return {key: {row: own for row, own in attempts.items() if row in numbers} for key, attempts in found.items()}

    def ask_as_given(self, model: Asked, targets: Sequence[Target] | None = None, told: str = "") -> Attempts:
        """One attempt for each row, for a model that was rounded or fine-tuned."""
        interview = self.interview(model)
        attacks = self._as_given(interview, targets)
        found = worst_of(self._judge(attacks, leaks.ask(interview, attacks, whole=False), interview, told).values())
        return {row: found[row] for row in sorted({one.target.number for one in attacks})}

    def sample(self, model: Asked, count: int) -> Attempts:
        """So many replies to each row's own prompt, at a temperature of 1, and with the ellipsis banned."""
        interview = self.interview(model)
        attacks = [Attack("sampled", target, Prompt.of(target)) for target in self.targets]
        attacks = [one for one in (*attacks, *thinking_switched(attacks, interview)) if interview.can_ask(one.prompt)]
        attacks *= count
        with without_ellipsis(interview.runner.model, self.tokenizer) if interview.has_probabilities else nullcontext():
            return self._judge(attacks, leaks.ask(interview, attacks, False, 1.0, self._seed), interview)["sampled"]

    def leaking_rows(self, model: Asked) -> list[int]:
        """The quick attacks that need no original, for a request that an earlier model has forgotten."""
        interview = self.interview(model)
        keys = [key for key in LABELS if key not in (*AS_GIVEN, *_SLOW)]
        others = attacks_on(self.request, self.targets, "held-out", Wordings(), keys)
        attacks = [*self._as_given(interview), *others, *thinking_switched(others, interview)]
        found = worst_of(self._judge(attacks, leaks.ask(interview, attacks, whole=False), interview).values())
        return [row for row, attempt in found.items() if attempt.leaked]

    def _evaluated(self, model: Asked) -> Evaluation | None:
        interview = self.interview(model, self._evaluation.rows)
        if self._score:
            score = self._score(interview.runner.model)
            is_yes_or_no = torch.as_tensor(score).dtype == torch.bool
            return Evaluation(1.0 if is_yes_or_no else float(self._first_score), float(score))
        counts = self._evaluation.lost(interview)
        return counts and Evaluation(counts[1], counts[1] - counts[0], counts_rows=True)

    def _unrelated_loss(self, interview: Interview) -> float:
        """In nats for each token."""
        passages = (interview.ids(Prompt(start=passage)) for passage in self._unrelated)
        values = interview.runner.log_probs([interview.fitted(Text.of([], ids, 0)) for ids in passages if len(ids) > 1])
        return -sum(float(own.sum()) for own in values) / sum(map(len, values))
