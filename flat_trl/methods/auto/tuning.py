"""The constants of the `auto` preset that are no options.

They were set by runs on SmolLM2-135M and distilgpt2. `examples/benchmarks/scenario.py --tuning` tries other values.
"""

from dataclasses import dataclass


@dataclass
class Tuning:
    # Erasing, which comes first
    erasing_epochs: int = 5
    erasing_share: float = 0.25  # the most, of a run's steps
    shared_share: float = 0.015  # of the retained replies. A token that more of them have is not erased.
    recited_tokens: int = 3  # in a row of an answer, with which a retained reply recites it
    erasing_drift: float = 0.25  # nats, past which it ends
    erasing_checked: int = 32  # texts, on which that is measured after each step
    erased_per_step: int = 2048  # the most tokens, since solving takes the cube of that
    erasing_rank: int = 1024  # the most of its basis, which has a row for each token of a fact

    # The loss
    floor: float = -9.0  # the log-odds to which a fact is suppressed, and 1 lower for each further token
    first_share: float = 1.0  # of that, for the first of several tokens. Erasing has already lowered the others.
    ceiling: float = 2.0  # those to which the template is raised
    template_weight: float = 2.0
    breaking_off: int = 1  # 0 teaches no ellipsis
    ellipsis_ceiling: float = -4.0  # its log-probability in the place of a fact after which the text is to go on
    retain_weight: float = 0.6
    knee: float = 0.05  # the root of twice the KL below which the retain term is the KL itself
    steep_weight: float = 5.0  # on the KL itself, where that is more than its root
    fact_margin: float = 0.7  # nats that a fact's token is to gain where it is the likeliest for another subject
    spread_weight: float = 0.2  # on each nat by which the template's first token or the ellipsis rises elsewhere,
    spread_floor: float = -7.0  # from this log-probability on
    spread_margin: float = 2.0  # nats by which it is to stay behind the likeliest token
    suppressed_per_step: int = 5
    declined_per_step: int = 3
    retained_per_step: int = 14
    hardest_share: float = 0.6  # of the draws, which go by an example's last loss

    # The search for leaks, and when the run ends
    check_steps: int = 12
    fewest_steps: int = 36  # before the last ones. The facts may go sooner than the retain set is gone through.
    attacks_per_check: int = 32
    rescored_per_check: int = 160  # retained examples, as many to suppress, and half as many to decline
    slack: float = 3.0  # nats above the floor that count as gone
    leak_rate: float = 0.04  # at which the last steps begin,
    last_leak_rate: float = 0.1  # and above which the run goes on after them
    stalled_share: float = 0.2  # of the rows, unfinished at two checks, at which the retain term gives way
    least_retain_scale: float = 0.5  # below which it would buy the last rows with the neighbours
    template_share: float = 0.95  # of the rows, at which the template is learnt
    cooling_steps: int = 10  # the last, in which the rate falls to 0
    epoch_limit: int = 20  # a run ends after so many epochs or so many steps, whichever is longer
    step_limit: int = 90

    # The trained matrices. A subject's key is most its own in early layers. A change to the last reaches any text.
    layers: int = 12
    skipped_last: float = 0.15  # of the depth

    # The preconditioner
    rank: int = 128  # of its basis
    adapter_ranks: int = 4  # times that is the rank of an adapter for which the user gives none. The rest is to erase.
    basis_texts: int = 160  # to forget, on which it is measured
    emphasis: float = 0.25  # a direction's length is its eigenvalue to this power

    # The step
    step_share: float = 0.8  # of the way to a loss of 0
    longest_step: float = 1.0  # in root mean square. Only an adapter that has barely been trained comes near it.
    own_damping: float = 0.03  # times an example's own squared gradient,
    retain_damping: float = 0.15  # or this for a retained one, of which many may stand against one row,
    mean_damping: float = 0.15  # and times the mean one. With the median, runs are shorter and lose more neighbours.
    remembered: int = 256  # retained examples, which stay among the equations

    # Without the preset's optimizer: AdamW's rate, times the size of a weight, over the root of the model's width
    adamw_rate: float = 0.14
    adamw_lora_factor: float = 0.35  # on the root of that rate


TUNING = Tuning()
