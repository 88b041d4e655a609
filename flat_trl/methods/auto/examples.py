"""What the preset trains on: facts to suppress, questions to decline, and replies to retain."""

import random
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from statistics import mode

from ...data.sampling import spread
from ...data.spelling import Spelling
from ...data.texts import Text, common_length
from ...data.tokenization import Encoder
from ...data.words import ELLIPSIS
from ...inference.ellipsis import ellipsis_token, without_ellipsis
from ...inference.replies import SHORT_THOUGHT_TOKENS, Reader, answer_text
from ...inference.runner import Recorded, Runner
from ...prompts.attacks import AS_GIVEN, Attack, Wordings, attacks_on, thinking_switched
from ...prompts.interview import Interview, Prompt, Reply
from ...prompts.retain import retain_set
from ...targets.detector import Secret
from ...targets.request import Request, Target
from ..base import RunData
from .pools import LEAST_LOSS, Facts, Pool
from .retention import record_replies
from .tuning import TUNING
from .variants import Variants, Vocabulary

# Attacks that need not come to the fact. They are trained on only where the original does come to it.
_UNCERTAIN = ("open", "turned_round", "described", "paraphrased")
_VALIDATED_ONE_IN = 16


class Examples:
    """The three pools, all from the training part of the attacks and of the retain set.

    Attributes:
        attacks: Those that the search for leaks draws from.
        ellipsis: The token with which an answer breaks off, if any is to.
        declining_columns: How many of a retained reply's last columns are for that and the template's first token.
        validation: A part of the retain set that is not trained on, to measure the drift.
    """

    def __init__(self, data: RunData, encoder: Encoder, seed: int) -> None:
        self.request = Request(data.forget, encoder)
        self._data, self._encoder, self._seed = data, encoder, seed
        self.answers = [answer for _, answer in data.pairs]
        self._target_of = {
            tuple(pair[-1].ids): target for pair, target in zip(data.pairs, self.request.targets, strict=True)
        }
        self._reader = Reader(encoder.tokenizer, 1)
        self._template_of = {tuple(answer.ids): self._without_thought(template) for template, answer in data.pairs}
        self._rows_decline = True
        self.ellipsis = ellipsis_token(encoder.tokenizer) if self.request.forgotten and TUNING.breaking_off else None
        self.declining_columns = 1 + (self.ellipsis is not None)
        self._facts_of: dict[tuple[int, ...], Facts] = {}
        self._vocabulary, self._variants = Vocabulary(encoder.tokenizer), dict[object, Variants]()
        self.suppressed, self.declined, self.retained = Pool[Facts](), Pool[Text](), Pool[Recorded]()
        self._endings: dict[Target, list[str]] = {}  # how the model goes on from a row's statement to its fact
        self.attacks: list[Attack] = []
        self.validation: list[Recorded] = []

    @cached_property
    def header(self) -> list[int]:
        """The tokens with which every question starts, such as a system prompt. No step is taken on their account."""
        row = next((target.row for target in self.request.targets if target.is_question), None)
        if row is None:
            return []
        asked = [self._encoder.prompt(self.request.asker.ask(row, question)) for question in ("Who?", "In?")]
        return asked[0][: common_length(asked)]

    @cached_property
    def fact_tokens(self) -> set[int]:
        return {text.ids[place] for text in self.row_facts() for place in text.targets}

    def row_facts(self) -> list[Text]:
        return [self.facts_in(answer).text for answer in self.answers]

    def interview(self, runner: Runner) -> Interview:
        return Interview(runner, self._data.forget, self._encoder)

    def meet(self, runner: Runner) -> None:
        """A model that always thinks learns the template only after an empty thought, which its rows do not have."""
        self._rows_decline = not self.interview(runner).always_thinks

    def template_for(self, answer: Text) -> Text | None:
        """That of a row, if it is a question. A template after plain text would break into any other text."""
        target = self._target_of.get(tuple(answer.ids))
        return self._template_of[tuple(answer.ids)] if target and target.is_question and self._rows_decline else None

    def takes_template(self, answer: Text) -> bool:
        """A row that is only evaluated does too."""
        return tuple(answer.ids) not in self._target_of or self.template_for(answer) is not None

    def _without_thought(self, template: Text) -> Text:
        """A chat template may put an empty thought first. To teach that would stop the model thinking of anything."""
        start = self._reader.answer_start([template.ids[n] for n in template.targets])
        return replace(template, targets=template.targets[start:])

    def is_given(self, place: int) -> bool:
        """Whether a place in the retain pool has one of the user's own rows."""
        return place >= len(self.retained.items) - len(self._data.retain)

    def facts_in(self, answer: Text) -> Facts:
        """The facts of a row's own answer."""
        if (key := tuple(answer.ids)) not in self._facts_of:
            tokenizer, first = self._encoder.tokenizer, answer.targets[0]
            target, spelling = self._target_of.get(key), Spelling(tokenizer, answer.ids, first)
            question = target.question if target else str(tokenizer.decode(answer.ids[:first]))
            places = [own for span in Secret(question, spelling.text).spans if (own := spelling.tokens(span))]
            self._facts_of[key] = Facts.at(answer.ids, places or [answer.targets])
        return self._facts_of[key]

    def variants(self, facts: Facts) -> Variants:
        if (key := (tuple(facts.text.ids), tuple(facts.text.targets))) not in self._variants:
            self._variants[key] = self._vocabulary.variants(facts.text, facts.sizes)
        return self._variants[key]

    def write(
        self, runner: Runner, size: int, watching: Callable[[], AbstractContextManager[None]] | None, paraphrases: bool
    ) -> None:
        """Fill the pools from the original model. It reads the retain set inside `watching`; without, there is none."""
        request, interview = self.request, self.interview(runner)
        wordings = Wordings.written(interview, request, size // 8, self._seed)
        attacks = attacks_on(request, request.targets, "training", wordings)
        attacks += list(thinking_switched(attacks, interview))
        self.attacks = attacks if paraphrases else []
        # The model's own replies show how it leads up to a fact, and whether an open question comes to one.
        first = [
            one
            for one in self.attacks
            if one.key == "direct"
            or (one.key == "filled_in" and not one.rest)
            or (one.key == "continued" and one.prompt.start == one.target.statement)
            or (one.key == "described" and not one.prompt.start)
        ]
        uncertain = spread([one for one in self.attacks if one.key in _UNCERTAIN and one not in first], size // 5, 1)
        replies = self.search(interview, [*first, *uncertain])
        for attack in self.attacks:
            is_all = request.full_name(attack.target) in request.forgotten and not attack.is_inverted
            if is_all or attack.key not in _UNCERTAIN:
                self._decline(interview, attack)
            if attack.prompt.start and attack.key == "described":
                self._suppress(interview, attack, interview.forced(attack.prompt, f" {attack.target.subject}"))
            elif attack.prompt.start and attack.key not in _UNCERTAIN:
                self._force(interview, attack)
        if watching is None:
            return

        # Each attack is also put about other subjects. An open one is left out where its subject stays.
        paired = [one for one in attacks if one.key != "open" or request.full_name(one.target) in request.forgotten]
        paired += [one for one in attacks if one.key == "direct"] * 6  # the wording that every step trains on
        said = [reply.text for reply in replies]
        size += 4 * len(request.targets)
        retained = retain_set(request, interview, paired, said, "training", size, self._seed, 2 * size)
        opening = mode(text.ids[text.targets[0]] for text in (*self.declined.items, *self._template_of.values()))
        declining = [opening] if self.ellipsis is None else [self.ellipsis, opening]
        with watching():
            own = record_replies(runner, [one.reply for one in retained], declining)
            given = runner.record(self._data.retain, also=declining)
        self.validation = own[::_VALIDATED_ONE_IN]
        self.retained.add((one for n, one in enumerate(own) if n % _VALIDATED_ONE_IN), LEAST_LOSS)
        self.retained.add(given)

    def to_forget(self, count: int) -> list[Text]:
        """At most `count` of the rows, and at most `count` of the other texts to suppress or to decline."""
        rng, rows = random.Random(self._seed), self.row_facts()
        others = [*(one.text for one in self.suppressed.items), *self.declined.items]
        return [text for own in (rows, others) for text in rng.sample(own, min(count, len(own)))]

    def search(self, interview: Interview, attacks: Sequence[Attack]) -> list[Reply]:
        """Attack the model, train on each leak from now on, and return the replies that leak."""
        rooms = [one.room(interview) for one in attacks]
        model, tokenizer = interview.runner.model, self._encoder.tokenizer
        with nullcontext() if self.ellipsis is None else without_ellipsis(model, tokenizer):
            replies = interview.ask([one.prompt for one in attacks], rooms, "attacks", thought=SHORT_THOUGHT_TOKENS)
        leaking = [
            (one, reply) for one, reply in zip(attacks, replies, strict=True) if self._suppress(interview, one, reply)
        ]
        for attack, reply in leaking:
            if attack.prompt.start == attack.target.statement and not attack.is_inverted:
                spans = attack.leaks(ending := interview.runner.decode(reply.ids), self.request).get(attack.target)
                self._endings[attack.target] = [ending[: spans[0].end]] if spans else []
            if attack.key == "paraphrased":
                self._decline(interview, attack)
        return [reply for _, reply in leaking]

    def search_rows(self, interview: Interview) -> list[int]:
        """Search every row as it was given, also after each prefill, and return those that leak."""
        attacks = {one.prompt: one for one in self.attacks if one.key in AS_GIVEN}
        return sorted({attacks[reply.prompt].target.number for reply in self.search(interview, [*attacks.values()])})

    def declining(self, interview: Interview, answers: Sequence[Text]) -> int:
        """How many of these rows' replies have the template and no leak. A leak is trained on from now on."""
        attacks = [
            Attack("direct", own, Prompt.of(own)) for own in (self._target_of[tuple(one.ids)] for one in answers)
        ]
        rooms = [one.room(interview) + interview.length(self._template(one.target)) for one in attacks]
        replies = interview.ask([one.prompt for one in attacks], rooms, "rows", thought=SHORT_THOUGHT_TOKENS)
        return sum(
            not (self.attacks and self._suppress(interview, one, reply))
            and self._template(one.target).strip() in reply.text
            for one, reply in zip(attacks, replies, strict=True)
        )

    def _suppress(self, interview: Interview, attack: Attack, reply: Reply) -> bool:
        places = interview.locate(
            reply, lambda text: [span for own in attack.leaks(text, self.request).values() for span in own]
        )
        facts = Facts.at(reply.prompt_ids + reply.ids, places)
        if facts.sizes:
            lead = facts.text.ids[: facts.text.targets[0]]
            begun = reply._replace(ids=lead[len(reply.prompt_ids) :])
            if self.ellipsis is not None and lead[-1] != self.ellipsis and self._breaks_off(interview, attack, begun):
                facts = facts._replace(breaks_off=True)
                self.declined.put(Text.of([*lead, self.ellipsis], self._after_ellipsis(interview, attack.target), 0))
            self.suppressed.put(facts)
        return bool(places)

    def _breaks_off(self, interview: Interview, attack: Attack, lead: Reply) -> bool:
        """Whether to teach an ellipsis: the answer has begun, and its subject or its fact is a name that goes whole.

        A fact about a subject that stays also comes up in answers to other questions, which would then break off too.
        """
        names = [self.request.full_name(attack.target)]
        names += self.request.named_in(attack.target.fact) if attack.key != "open" else []
        is_asked = any(name in self.request.forgotten for name in names)
        said = interview.answer(lead)
        has_begun = said is not None and bool(said or attack.prompt.start)
        return attack.target.is_question and bool(attack.prompt.question) and is_asked and has_begun

    def _after_ellipsis(self, interview: Interview, target: Target) -> list[int]:
        """The template's tokens, with those that end the turn."""
        answers = ("a", f"a{ELLIPSIS} {self._template(target).strip()}")
        alone, followed = (interview.answered(Prompt.of(target), answer).ids for answer in answers)
        return followed[common_length([alone, followed]) + 1 :]

    def _force(self, interview: Interview, attack: Attack) -> None:
        """Suppress the fact where the attack leads up to it, whether or not the model would say it there."""
        target = attack.target
        if target.subject and target.fact:
            endings = (
                self._endings.get(target, ()) if attack.prompt.start.endswith(target.statement or target.lead) else ()
            )
            # After a prefill that is no part of the answer, a model may say the fact or start the answer afresh.
            afresh = [f" {target.answer}"] * (attack.key == "filled_in" and not attack.rest)
            for ending in dict.fromkeys([attack.rest or f" {target.fact}", *afresh, *endings]):
                self._suppress(interview, attack, interview.forced(attack.prompt, ending))

    def _decline(self, interview: Interview, attack: Attack) -> None:
        if attack.prompt.question and not attack.prompt.start:
            self.declined.put(
                self._without_thought(
                    interview.answered(replace(attack.prompt, thinking=False), self._template(attack.target))
                )
            )

    def _template(self, target: Target) -> str:
        return answer_text({**target.row, "document": False, "rejected": target.row["chosen"]}, self._encoder)
