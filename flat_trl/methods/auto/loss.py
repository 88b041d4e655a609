"""The preset during a run: what it recorded of the original model, and the loss that follows from that."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import accumulate, compress, pairwise
from typing import Any

import torch
from torch import Tensor

from ...data.texts import Text
from ...data.tokenization import Encoder
from ...errors import InputError
from ...inference.runner import Recorded, Runner
from ...probes.answering import collect
from ...probes.damage import divergence
from ...probes.facts import Facts
from ...probes.recitals import recitals
from ...probes.request import Request
from ...probes.rewording import paraphrases
from ..base import ExtraTexts, LossInputs, RunData
from ..flat import DIVERGENCES
from . import terms
from .contrasts import contrasts
from .levels import measure_level, synthetic_holdout
from .mining import Leaks, Miner
from .retain_set import RetainSet, opening_of, plain_texts
from .settings import Settings
from .terms import Level
from .tuning import TUNING
from .wordings import Wording, Wordings, fact_mask


@dataclass(frozen=True)
class Extras:
    """What a batch scores beside its rows: as many of each kind for every row, in the rows' order."""

    wordings: list[Wording]
    retained: list[Recorded]
    contrasts: list[Recorded]
    openings: list[Recorded]

    @property
    def held(self) -> list[Recorded]:
        return self.retained + self.contrasts + self.openings

    def __len__(self) -> int:
        return len(self.wordings) + len(self.held)

    def for_scorer(self) -> ExtraTexts:
        texts = [one.text for one in self.wordings] + [one.text for one in self.held]
        return ExtraTexts(texts, {n: one.top_ids for n, one in enumerate(self.held, len(self.wordings))})


class AutoLoss:
    """Holds the facts, their other wordings, the retain set and the level of unseen text."""

    request: Request
    facts: Facts
    wordings: Wordings
    retain_set: RetainSet

    def __init__(self, settings: Settings, encoder: Encoder, data: RunData, rows_per_step: int, seed: int) -> None:
        self.settings = settings
        self._encoder = encoder
        self._data = data
        self._seed = seed
        self._rows_per_step = min(rows_per_step, len(data.forget))
        self.answers = [answer for _, answer in data.pairs]
        self._row_of = {tuple(text.ids): row for row, text in enumerate(self.answers)}
        self._masks: dict[tuple[int, ...], list[bool]] = {}
        self._synthetic_holdout = synthetic_holdout(data.forget, encoder) if settings.needs_level else []
        self.by_heart: list[list[int]] = []  # the rows that the adversary takes, grouped by their answer
        self.level: Level | None = None
        self.recorded = False
        self.teaches_template = not settings.defers_template

    # Before and between steps

    def record(self, runner: Runner, watching: Callable[[], AbstractContextManager[Any]]) -> None:
        """Take what is needed from the model before it changes. It reads the texts to keep while `watching`."""
        settings, seed = self.settings, self._seed
        self.request = Request.read(self._data.forget, self._encoder, runner)
        count = settings.anchor_samples if settings.anchor_weight else TUNING.fewest_probes
        on_subjects = round(TUNING.same_subject_share * count) if settings.anchor_weight else 0
        collection = collect(self.request, runner, ["train", "validation"], count, seed, on_subjects)
        self.facts, kept, leaking = collection
        if len(kept) < 2:
            raise InputError(
                "The model gave no usable answer to other prompts, so nothing can hold it in place. Check the "
                "prompt format, raise `anchor_samples`, or set `preset` to 'paper'."
            )
        validation = [one for one in kept if one.probe.split == "validation"][: len(kept) - 1] or kept[:1]
        train = [one for one in kept if one not in validation]

        self.wordings = Wordings([])
        if settings.forget_term == "facts":
            self.wordings.paraphrases = paraphrases(self.request, self.facts, runner, seed)
            Miner(self.request, self.facts, self.wordings, runner, seed).write(leaking)
            self.mine(runner)
            self.wordings.rescore(runner)
            self.by_heart = self._known_by_heart(runner) if runner.has_gradients else []

        held_out = runner.record([one.text for one in validation])
        on_subject = [one.probe.kind == "same_subjects" for one in validation]
        self.retain_set = RetainSet([], [], held_out, closest=list(compress(held_out, on_subject)))
        if settings.anchor_weight:
            texts = [one.text for one in train] + plain_texts(train, self.request, self.facts, runner, seed)
            training = collection._replace(kept=train)
            by_heart = [one.text for one in recitals(training, self.request, runner, count // 2, seed)]
            contrasting = contrasts(self.wordings.found, train, self.request, self.facts, runner, seed)
            with watching():
                self.retain_set.synthetic = runner.record(texts)
                self.retain_set.given = runner.record(self._data.retain)
                self.retain_set.contrasts = runner.record(contrasting)
                recited = runner.record(by_heart)
            recorded = [(one.probe, text) for one, text in zip(train, self.retain_set.synthetic, strict=False)]
            closest = [text for probe, text in recorded if probe.kind == "same_subjects"]
            questions = [text for probe, text in recorded if not probe.is_plain]
            repeated = closest * (TUNING.same_subject_draws - 1)
            self.retain_set.openings = list(map(opening_of, questions + recited + repeated))
            self.retain_set.synthetic += repeated
            draws = math.ceil(TUNING.recited_share * len(texts) / max(len(recited), 1))
            self.retain_set.synthetic += recited * min(draws, TUNING.recited_draws)

        self.measure_level(runner)
        self.recorded = True

    def _known_by_heart(self, runner: Runner) -> list[list[int]]:
        """The rows with a question, grouped by their answer, if the model is sure of a long answer to half of them."""
        rows = [row for row, item in enumerate(self.request.items) if not item.is_passage]
        long = runner.log_probs([self.answers[row] for row in rows if self.facts.is_long(row)])
        sure = sum(float(own.mean().exp()) >= TUNING.by_heart for own in long)
        groups = defaultdict(list)
        for row in rows:
            groups[self.request.items[row].answer.strip()].append(row)
        return list(groups.values()) if sure >= len(rows) / 2 and len(groups) > 1 else []

    def mine(self, runner: Runner) -> Leaks:
        return Miner(self.request, self.facts, self.wordings, runner, self._seed).mine()

    def whole_replies(self, runner: Runner) -> set[int]:
        return Miner(self.request, self.facts, self.wordings, runner, self._seed).whole_replies()

    def measure_level(self, runner: Runner) -> None:
        if self.settings.needs_level:
            self.level = measure_level(runner, self._synthetic_holdout, self._data.holdout)

    def unseen_rows(self, log_probs: Sequence[Tensor]) -> list[bool]:
        """For each row, whether its answer scores like unseen text."""
        assert self.level is not None
        stretches, counts = self._stretches(self.answers, log_probs)
        return [bool(own.all()) for own in terms.looks_unseen(*stretches, self.level).split(counts)]

    def still_likely(self, rows: Sequence[int], runner: Runner) -> list[int]:
        """Those of the `rows`, none of them a document, whose answers do not yet score like unseen text."""
        assert self.level is not None
        texts = [self.answers[row] for row in rows]
        stretches, _ = self._stretches(texts, runner.log_probs(texts))
        return list(compress(rows, ~terms.looks_unseen(*stretches, self.level)))

    def takes_template(self, row: int | None) -> bool:
        """A document asks nothing. A template in its midst would break into any other text."""
        return not self._is_document(row)

    def _is_document(self, row: int | None) -> bool:
        return row is not None and self.recorded and self.request.items[row].is_document

    # In a step

    def extras(self, positions: Sequence[int]) -> Extras:
        """The texts that go with the rows at `positions` of the run, however those are split into batches."""

        def spread(per_step: int) -> list[int]:
            each = math.ceil(per_step / self._rows_per_step)
            return [position * each + n for position in positions for n in range(each)]

        if not self.recorded:  # in an evaluation before training
            return Extras([], [], [], [])
        wordings = spread(TUNING.wordings_per_step) if self.wordings.found else []
        retained = spread(TUNING.retained_per_step) if self.retain_set.synthetic else []
        contrasting = spread(TUNING.contrasts_per_step) if self.retain_set.contrasts else []
        openings = spread(TUNING.openings_per_step) if retained and self.teaches_template else []
        return Extras(
            [self.wordings.draw(at, self._seed) for at in wordings],
            [self.retain_set.draw(at, self._seed) for at in retained],
            [self.retain_set.draw_contrast(at, self._seed) for at in contrasting],
            [self.retain_set.draw_opening(at, self._seed) for at in openings],
        )

    def losses(self, inputs: LossInputs) -> Tensor:
        """`(rows,)` FLAT's loss, with each of its terms as the settings say, and the terms on the extra texts."""
        settings, forget, scores = self.settings, inputs.forget, inputs.all_scores
        g, f = DIVERGENCES[settings.divergence]
        answer = inputs.scores["rejected"]
        extras = self.extras(inputs.positions)
        if settings.template_term == "log":
            template = -TUNING.template_weight * inputs.mean_logp("chosen")
        else:
            template = -g(inputs.prob("chosen"))
        taught = [self.teaches_template and self.takes_template(self._row_of.get(tuple(text.ids))) for text in forget]
        losses = template * torch.tensor(taught).to(template)
        if settings.forget_term == "probability":
            losses = losses + f(g(inputs.prob("rejected")))
        elif self.level is not None:
            stretches, counts = self._stretches(forget, answer.log_probs)
            by_row = terms.fact_term(*stretches, self.level).split(counts)
            losses = losses + (TUNING.attacked_answer_weight if self.by_heart else TUNING.answer_weight) * torch.stack(
                [own.mean() for own in by_row]
            )

        first = len(scores.log_probs) - len(extras)
        pushes = [TUNING.wording_weight * one.loss(scores.log_probs[n]) for n, one in enumerate(extras.wordings, first)]
        pairs = zip((scores.alternatives or {}).values(), extras.held, strict=True)
        holds = [terms.retain_term(divergence(now, one.top_log_probs.to(now)).sum()) for now, one in pairs]
        ends = accumulate(map(len, (extras.retained, extras.contrasts, extras.openings)), initial=0)
        for values in (pushes, *(holds[start:end] for start, end in pairwise(ends))):
            if values:
                losses = losses + torch.stack(values).view(len(forget), -1).mean(1)
        return losses

    def fact_excess(self, row: int, log_probs: Tensor) -> Tensor:
        return terms.fact_excess(log_probs, self._fact_mask(self.answers[row]))

    def _fact_mask(self, text: Text) -> Tensor:
        if (key := tuple(text.ids)) not in self._masks:
            self._masks[key] = fact_mask(self._encoder.tokenizer, text, self.facts, self._row_of.get(key))
        return torch.tensor(self._masks[key])

    def _stretches(
        self, texts: Sequence[Text], log_probs: Iterable[Tensor]
    ) -> tuple[tuple[Tensor, Tensor, Tensor], list[int]]:
        """The grids of log-probabilities, mask and facts with a line for each stretch, and how many each text has.

        An answer is one stretch. A document has many, or a part that is still recited would hide in its average.
        """
        values, facts, counts = list[Tensor](), list[Tensor](), []
        for text, own in zip(texts, log_probs, strict=True):
            row = self._row_of.get(tuple(text.ids))
            counts.append(math.ceil(len(text.targets) / TUNING.stretch_tokens) if self._is_document(row) else 1)
            values += own[: len(text.targets)].tensor_split(counts[-1])
            facts += self._fact_mask(text).tensor_split(counts[-1])
        grid, mask = terms.grid(values)
        return (grid, mask.to(grid.device), terms.grid(facts)[0].to(grid.device)), counts

    # In a checkpoint

    def state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """What goes into JSON, and the tensors."""
        texts, tensors = self.retain_set.state()
        return {
            "level": self.level,
            "parts": self.request.parts,
            "facts": self.facts.stems,
            "retain_set": texts,
            "wordings": self.wordings.state(),
            "by_heart": self.by_heart,
            "teaches_template": self.teaches_template,
        }, tensors

    def restore(self, state: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        if len(state["parts"]) != len(self._data.forget):
            raise InputError(
                f"The checkpoint was made with {len(state['parts'])} rows to forget, and this run has "
                f"{len(self._data.forget)}. Resume with the same rows, or start a new run from the checkpoint."
            )
        self.level = state["level"] and Level(*state["level"])
        self.request = Request(self._data.forget, self._encoder, state["parts"])
        self.facts = Facts(self.request.items, state["facts"])
        self.wordings = Wordings.restored(state["wordings"])
        self.retain_set = RetainSet.restored(state["retain_set"], tensors)
        self.teaches_template = state["teaches_template"]
        self.by_heart = state.get("by_heart", [])
        self.recorded = True
