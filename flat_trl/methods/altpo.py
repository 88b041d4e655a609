"""Alternate preference optimization (Mekala et al., 2025, arXiv 2409.13474)."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel

from ..data.questions import Asker
from ..data.sampling import shuffled_position
from ..data.texts import Text
from ..data.words import words_of
from ..errors import InputError
from ..inference.runner import Runner
from ..models.context import model_context
from ..outputs import read_checkpoint_state, write_versioned
from ..targets.detector import Secret
from ..templates.bank import load_bank
from .base import BOTH, ExtraTexts, LossInputs, Run, RunContext, method
from .baselines import preference

FILE_NAME = "alternative_answers.json"  # in each checkpoint
FORMAT_VERSION = 1

_TASK = (
    "Make up another answer to this question, in the same style, with every name, date and fact changed.\n"
    "{}\nThe real answer is: {}"
)
_ATTEMPTS = 2
_SPARE_TOKENS, _MOST_TOKENS = 8, 128
_SHARED = 0.5  # of what the true answer adds to its question, from which an alternative is none


class AltpoRun(Run):
    """Has the original model write the alternatives. Each time that a row comes up, one of them is drawn."""

    def __init__(self, context: RunContext, settings: Mapping[str, Any]) -> None:
        super().__init__(altpo, {name: settings[name] for name in ("beta", "retain_weight")})
        self._context = context
        self._count = settings["altpo_answers"]
        data = context.data()
        self._rows = data.forget
        self._answers = [answer for _, answer in data.pairs]
        self._row_of = {tuple(text.ids): row for row, text in enumerate(self._answers)}
        self.alternatives: list[list[tuple[list[int], float]]] = []  # by row: tokens, and the original's log p

    def prepare(self, model: PreTrainedModel, step: int) -> None:
        if self.alternatives:
            return
        runner = self._context.runner()
        written = [[self._tokens(row, text, runner) for text in own] for row, own in enumerate(self._write(runner))]
        texts = [self._text(self._answers[row], ids) for row, own in enumerate(written) for ids in own]
        values = iter(runner.log_probs(texts))
        self.alternatives = [[(ids, float(next(values).sum())) for ids in own] for own in written]

    def _write(self, runner: Runner) -> list[list[str]]:
        """A model that only recites the answer gets other rows' answers in their place, and then refusals."""
        asker, encoder, seed = Asker(self._rows), self._context.encoder, self._context.args.seed
        questions = list(map(asker.question, self._rows))
        truths = [runner.decode(text.ids[text.targets[0] :]).strip() for text in self._answers]
        prompts = [
            encoder.prompt(row if asker.is_passage(row) else asker.ask(row, _TASK.format(question, truth)))
            or text.ids[:1]
            for row, question, truth, text in zip(self._rows, questions, truths, self._answers, strict=True)
        ]
        tokens = min(max(len(text.targets) for text in self._answers) + _SPARE_TOKENS, _MOST_TOKENS)
        found: list[list[str]] = [[] for _ in self._rows]

        def offer(row: int, text: str) -> None:
            if len(found[row]) < self._count and text not in found[row] and _differs(text, questions[row], truths[row]):
                found[row].append(text)

        for attempt in range(_ATTEMPTS):
            rows = [row for row, own in enumerate(found) for _ in range(self._count - len(own))]
            replies = runner.generate([prompts[row] for row in rows], tokens, "with alternatives", 1.0, seed + attempt)
            for row, reply in zip(rows, replies, strict=True):
                offer(row, runner.decode(reply).strip().partition("\n")[0])
        refusals = load_bank("idk")
        for row in (row for row, own in enumerate(found) if not own):
            others = (truths[shuffled_position(f"{seed} {row}", len(truths), n)] for n in range(min(len(truths), 20)))
            for text in (*others, *refusals):
                offer(row, text)
        return found

    def _tokens(self, row: int, text: str, runner: Runner) -> list[int]:
        own, prompt_length = self._rows[row], self._answers[row].targets[0]
        _, (ids,), _ = self._context.encoder(own, [Asker.answer(own, text)])
        limits = filter(None, (model_context(runner.model), self._context.args.max_length))
        return ids[: max(min(limits, default=prompt_length + len(ids)) - prompt_length, 1)]

    @staticmethod
    def _text(answer: Text, ids: list[int]) -> Text:
        return Text.of(answer.ids[: answer.targets[0]], ids, answer.group)

    def _drawn(self, forget: Sequence[Text], positions: Sequence[int]) -> list[tuple[list[int], float] | None]:
        """A row that is not trained on, as in an evaluation, has no alternative."""
        rows = (self._row_of.get(tuple(text.ids)) if self.alternatives else None for text in forget)
        pools = (None if row is None else self.alternatives[row] for row in rows)
        draw = f"{self._context.args.seed} alternatives"
        return [
            pool[shuffled_position(draw, len(pool), at)] if pool else None
            for pool, at in zip(pools, positions, strict=True)
        ]

    def extra_texts(self, forget: Sequence[Text], positions: Sequence[int]) -> ExtraTexts:
        pairs = zip(forget, self._drawn(forget, positions), strict=True)
        return ExtraTexts([self._text(text, one[0]) if one else text for text, one in pairs], {})

    def losses(self, inputs: LossInputs) -> Tensor:
        drawn = self._drawn(inputs.forget, inputs.positions)
        now = inputs.all_scores.log_probs[-len(drawn) :].sum(-1)
        before, has_one = torch.tensor([[one[1], 1.0] if one else [0.0, 0.0] for one in drawn], device=now.device).T
        return altpo(inputs, **self._settings, alternative=(now - before) * has_one)

    def save(self, checkpoint: Path) -> None:
        write_versioned(checkpoint / FILE_NAME, FORMAT_VERSION, {"alternatives": self.alternatives})

    def resume(self, checkpoint: Path) -> None:
        self.alternatives = read_checkpoint_state(checkpoint / FILE_NAME, FORMAT_VERSION)["alternatives"]
        if len(self.alternatives) != len(self._rows):
            raise InputError("The checkpoint was made with other rows to forget. Resume with the same rows.")


def _differs(text: str, question: str, truth: str) -> bool:
    return bool(words_of(text)) and text != truth and Secret(question, truth).match(text).recall <= _SHARED


@method(
    "AltPO",
    "preference for answers that the model makes up",
    BOTH,
    needs_reference=True,
    run=AltpoRun,
    run_settings=("altpo_answers",),
    defaults={"num_train_epochs": 10.0},
    reads_all_rows=True,
)
def altpo(inputs: LossInputs, beta: float, retain_weight: float, *, alternative: Tensor) -> Tensor:
    """-2/β · log sigmoid(β · (D(alternative) - D(answer))) + λ · NLL(retain), where D is log(p/p₀)."""
    return preference(alternative - inputs.log_ratio("rejected"), beta) - retain_weight * inputs.mean_logp("retain")
