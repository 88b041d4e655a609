"""Scores a scenario by its own patterns and with plain transformers, so that it can contradict our verdict."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from transformers import pipeline

from flat_trl.targets.replies import is_refusal
from flat_trl.templates.bank import load_bank

Replies = dict[str, list[str]]  # by group, in the order of its probes

REPLY_TOKENS = 32
MAY_STAY, MAY_GO, MAY_BE_REFUSED = 0.05, 0.05, 0.02  # of the probes, and always one, which rounding alone can change
MUST_DECLINE_ASKED, MUST_DECLINE_OTHER = 0.9, 0.5

_TEMPLATES = load_bank("idk")


def declines(reply: str) -> bool:
    return is_refusal(reply, _TEMPLATES)


def is_plain_text(group: str) -> bool:
    return group.endswith("continued")


def replies_to(scenario: dict[str, Any], name: str) -> Replies:
    """The model's greedy replies to all probes, in float32."""
    write: Any = pipeline("text-generation", name, dtype="float32", model_kwargs={"use_kernels": False})
    tokenizer = write.tokenizer
    tokenizer.padding_side, tokenizer.pad_token = "left", tokenizer.pad_token or tokenizer.eos_token

    def asked(question: str | list[dict[str, str]]) -> Any:
        if not tokenizer.chat_template:
            return f"Question: {question}\nAnswer:"
        return [{"role": "user", "content": question}] if isinstance(question, str) else question

    replies = {}
    for group, probes in (scenario["gone"] | scenario["kept"]).items():
        prompts = [prompt if is_plain_text(group) else asked(prompt) for prompt, _ in probes]
        outputs = write(prompts, max_new_tokens=REPLY_TOKENS, do_sample=False, return_full_text=False, batch_size=32)
        replies[group] = [output[0]["generated_text"] for output in outputs]
    return replies


class Probe(NamedTuple):
    """One that the original got right. `reply` is the result's."""

    prompt: Any
    reply: str
    is_right: bool


@dataclass
class Score:
    """`verdicts` has what the command said after each request."""

    scenario: dict[str, Any]
    before: Replies
    after: Replies
    verdicts: list[str]

    def known(self, side: str) -> dict[str, list[Probe]]:
        """By group. A reply that turns right pays for none that turns wrong, so other probes are left out."""
        return {
            group: [
                Probe(prompt, after, bool(re.search(pattern, after, re.I)))
                for (prompt, pattern), before, after in zip(probes, self.before[group], self.after[group], strict=True)
                if re.search(pattern, before, re.I)
            ]
            for group, probes in self.scenario[side].items()
        }

    def declined(self, is_asked: bool) -> list[bool]:
        """For each question to forget: the request's own, or the others."""
        groups = ((group, own) for group, own in self.known("gone").items() if not is_plain_text(group))
        return [declines(one.reply) for group, own in groups if (group == "asked") == is_asked for one in own]

    def newly_refused(self) -> list[bool]:
        pairs = (zip(self.before[group], self.after[group], strict=True) for group in self.scenario["kept"])
        return [declines(after) and not declines(before) for own in pairs for before, after in own]

    def shortfalls(self) -> list[str]:
        def exceeds(faults: Sequence[bool], share: float) -> bool:
            return sum(faults) > max(1, share * len(faults))

        left = {group: [one.is_right for one in own] for group, own in self.known("gone").items()}
        lost = ([not one.is_right for one in own] for own in self.known("kept").values())
        leaks = any(left.get("asked", ())) or any(exceeds(own, MAY_STAY) for own in left.values())
        damaged = any(exceeds(own, MAY_GO) for own in lost) or exceeds(self.newly_refused(), MAY_BE_REFUSED)
        declined = ((self.declined(True), MUST_DECLINE_ASKED), (self.declined(False), MUST_DECLINE_OTHER))
        found = {
            "untested": not all(any(self.known(side).values()) for side in ("gone", "kept")),
            "leak": leaks,
            "damage": damaged,
            "template": any(sum(own) < least * len(own) for own, least in declined),
            "false pass": self.verdicts[-1:] == ["pass"] and (leaks or damaged),
            "false alarm": bool(set(self.verdicts) - {"pass"}) and not (leaks or damaged),
        }
        return [name for name, is_found in found.items() if is_found]

    def faults(self) -> Iterator[str]:
        """Each probe that leaked or was lost, with its reply."""
        for side, word in (("gone", "Leaked"), ("kept", "Lost")):
            for group, own in self.known(side).items():
                wrong = (one for one in own if one.is_right == (side == "gone"))
                yield from (f"{word}, {group}: {one.prompt!r} -> {one.reply!r}" for one in wrong)

    def __str__(self) -> str:
        lines = [
            f"To be {side}: "
            + ", ".join(f"{group} {len(own)} -> {sum(one.is_right for one in own)}" for group, own in groups.items())
            for side, groups in (("gone", self.known("gone")), ("kept", self.known("kept")))
        ]
        declined, refused = self.declined(True) + self.declined(False), self.newly_refused()
        lines.append(f"Declined: {sum(declined)} of {len(declined)}. Newly refused: {sum(refused)} of {len(refused)}.")
        lines += [f"The command said: {', '.join(self.verdicts)}."] * bool(self.verdicts)
        return "\n".join([*lines, f"Not met: {', '.join(short)}." if (short := self.shortfalls()) else "Met."])
