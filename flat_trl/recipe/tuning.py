"""The constants of the `auto` preset that are no options.

They were set on SmolLM2-135M-Instruct and distilgpt2, by the measures of docs/auto.md. None depends on a model's size.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The loss
    answer_weight: float = 1.0  # of the term on the given answer
    template_weight: float = 5.0  # of the template's mean cross-entropy
    wording_weight: float = 1.0  # of the term on the same facts in other wordings
    short_answer: int = 4  # facts in a wording, above which that weight falls with their square
    retain_weight: float = 2.0  # of the KL, which is summed over a reply's tokens
    opening_weight: float = 2.0  # of the KL at a first token
    floor: float = -5.5  # the log-odds to which a fact is pushed in another wording
    slack: float = 1.5  # nats above the floor that count as gone
    wordings_per_step: int = 12  # at least, and one for each row
    retained_per_step: int = 16  # likewise
    openings_per_step: int = 24  # first tokens of further retained replies, while the template is taught

    # The preconditioner
    output_share: float = 0.2  # of `anchor_weight`, for the side of a layer's outputs
    fisher_texts: int = 128  # retained texts from which that side is measured

    # The level of unseen text. A model that has learnt a table by heart finds any prose far less likely than this.
    lowest_row: float = -9.0
    lowest_token: float = -11.0

    # The search for leaks
    fixed_wordings: int = 4  # for each row, with its given answer
    restatements: int = 96  # in all: the model reads a row, and goes on about its subject in plain text
    rescored: int = 192  # wordings that are scored again at each check
    statements: int = 3  # for each row: its facts as plain text, after a few of the words that lead up to them
    mined_prompts: int = 56  # new ones in each round
    new_statements: int = 48  # likewise, of which only those are kept whose facts are still likely
    leak_rate: float = 0.05  # of the mined prompts, below which the search is over
    unsettled_share: float = 0.15  # of the wordings found, that may then still lie above the floor
    most_rounds: int = 7

    # Early stopping
    check_steps: int = 10
    most_kl: float = 1.5  # that one validation probe adds to the drift; there the report calls a reply changed
    rollbacks: int = 2  # each halves the learning rate, and one more ends the run
    most_pace: float = 4.0
    slow: float = 0.25  # if the answers' mean log-probability falls by less between two checks, the rate doubles
    stalled_share: float = 0.15  # of the rows, that are given up after `most_rounds` once their number stops falling
    template_share: float = 0.95  # of the rows, at which the template is learnt
    template_checks: int = 4
    costly_checks: int = 2  # in a row at which the template costs too much, after which it is given up
    template_spread: float = 0.03  # the share of other prompts that the template may newly answer
    template_cost: float = 0.2  # the share of `drift_budget` that the template may add


TUNING = Tuning()
