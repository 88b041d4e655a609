"""The constants of the `auto` preset that are no options. They were set by runs on SmolLM2-135M and distilgpt2."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The loss
    floor: float = -7.0  # the log-odds to which a fact is suppressed, and 1 lower for each further token
    ceiling: float = 2.0  # those to which the template is raised
    template_weight: float = 2.0
    retain_weight: float = 1.5
    spread_weight: float = 0.3  # on each nat by which the template's first token rises for a retained prompt,
    spread_slack: float = 0.2  # past so many
    suppressed_per_step: int = 8
    declined_per_step: int = 5
    retained_per_step: int = 26
    hardest_share: float = 0.6  # of the draws, which go by an example's last loss

    # The search for leaks, and when the run ends
    check_steps: int = 15
    attacks_per_check: int = 32
    slack: float = 3.0  # nats above the floor that count as gone
    leak_rate: float = 0.04  # at which the last steps begin,
    last_leak_rate: float = 0.1  # and above which the run goes on after them
    stalled_share: float = 0.2  # of the rows, unfinished at two checks, at which the retain term gives way
    template_share: float = 0.9  # of the rows, at which the template is learnt
    cooling_steps: int = 15  # the last, in which the rate falls to 0
    epoch_limit: int = 20  # a run ends after so many epochs or so many steps, whichever is longer
    step_limit: int = 90

    # The trained matrices. A subject's key is most its own in early layers. A change to the last reaches any text.
    layers: int = 8
    skipped_first: float = 0.04  # of the depth
    skipped_last: float = 0.12

    # Learning rates, times the size of a weight, over the root of the model's width
    rate: float = 0.55  # with the preconditioner
    adamw_rate: float = 0.14
    adamw_lora_factor: float = 0.35  # on the root of that rate

    # A new adapter
    rank: int = 256  # where the user gives none; at most half the model's width
    wide_rank: int = 64  # from which `lora_B` starts so long that it hardly moves
    narrow_change: float = 0.2  # the singular value of the update at which both halves are equally large,
    wide_change: float = 4.0  # over the length of a row of the weights

    # The preconditioner
    output_share: float = 0.2  # of `anchor_weight`, for the side of a layer's outputs
    fisher_texts: int = 48  # retained texts from which that side is measured
    subject_boost: float = 30.0  # on the part of a step that answers to a subject's key
    most_keys: int = 64  # subjects
    texts_a_key: int = 4


TUNING = Tuning()
