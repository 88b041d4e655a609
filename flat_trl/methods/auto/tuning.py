"""The constants of the `auto` preset that are no options.

Those of the loss, the rates and the search were set by runs on SmolLM2-135M-Instruct and distilgpt2, by the measures of
docs/results.md. Counts and lengths bound the time that a run takes on a CPU. None depends on a model's size.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The loss
    answer_weight: float = 1.0  # of the term on the given answer
    template_weight: float = 8.0  # of the template's mean cross-entropy
    stretch_tokens: int = 32  # of a document, at most, that are judged together
    wording_weight: float = 1.0  # of the term on the same facts in other wordings
    short_answer: int = 4  # facts in a wording, above which that weight falls with their square
    pushed_words: int = 8  # the most facts that are pushed in one wording
    opening_letters: int = 4  # of a fact, whose tokens are pushed there
    spelt_out_tokens: int = 5  # in a word, from which it is no common one, and its ending is a fact too
    retain_weight: float = 1.5  # of the KL, which is summed over a reply's tokens or taken at its first
    small_kl_weight: float = 8.0  # on top of that, while the KL is below about `small_kl`
    small_kl: float = 0.2
    floor: float = -5.5  # the log-odds to which a fact is pushed in another wording
    slack: float = 1.5  # nats above the floor that count as gone
    wordings_per_step: int = 16  # at least, and one for each row
    retained_per_step: int = 22  # likewise
    contrasts_per_step: int = 24  # likewise
    openings_per_step: int = 24  # first tokens of further retained replies, while the template is taught

    # Relearning during the run
    by_heart: float = 0.8  # the probability of an answer's tokens, on geometric average
    adversary_weight: float = 3.0  # of the term on the facts while the adversary's adapter is in place
    attacked_answer_weight: float = 0.6  # beside that term, in place of `answer_weight`
    adversary_rank: int = 8
    adversary_alpha: int = 32
    adversary_steps: int = 10  # after which it starts anew
    relearnt_per_step: int = 4
    attacked_per_step: int = 6

    # The synthetic retain set
    fewest_probes: int = 48  # to measure the drift, where there is no retain set
    plain_share: float = 0.4  # of the replies near the request, that are also held as plain text
    same_subject_share: float = 0.27  # of `anchor_samples`: further probes on the subjects, which steering moves most
    same_subject_draws: int = 3  # of each other reply on a subject to forget, which are few and the first to go
    recited_share: float = 0.6  # draws of texts that the model knows by heart, for each draw of another
    recited_draws: int = 16  # at most, of one of them
    contrasts: int = 400  # lead-ups to a fact, with another subject in place of the real one
    similar_names: int = 50  # from the vocabulary, that also stand in for a subject of one token
    contrast_tokens: int = 3
    natural_draws: int = 4  # of each lead-up in the likelier half, for one of the others
    prose_samples: int = 2  # for each built-in opening
    prose_tokens: int = 48

    # The trained matrices. The first layers hold no facts, and a change to the last reaches any text.
    layers: int = 8
    skipped_first: float = 0.2  # of the depth
    skipped_last: float = 0.12

    # Learning rates, times the size of a weight, over the root of the model's width
    rate: float = 0.28  # with the preconditioner
    adamw_rate: float = 0.14
    adamw_lora_factor: float = 0.35  # on the root of that rate

    # A new adapter
    rank: int = 256  # where the user gives none; at most half the model's width
    wide_rank: int = 64  # from which `lora_B` starts so long that it hardly moves
    narrow_change: float = 0.2  # the singular value of the update at which both halves are equally large,
    wide_change: float = 4.0  # over the length of a row of the weights

    # The preconditioner
    output_share: float = 0.2  # of `anchor_weight`, for the side of a layer's outputs
    fisher_texts: int = 128  # retained texts from which that side is measured
    subject_boost: float = 30.0  # on the part of a step that answers to a subject's key
    mentions: int = 128  # texts in all, from which those keys are read
    mentions_each: int = 8  # at most, for one subject

    # The level of unseen text. A model that has learnt a table by heart finds any prose far below `lowest_*`.
    row_quantiles: tuple[float, float, float] = (0.85, 0.25, 0.12)  # of the rows' Min-K% scores: high, middle and low
    token_quantile: float = 0.08
    lowest_row: float = -10.5
    lowest_token: float = -15.0

    # The search for leaks
    fixed_wordings: int = 4  # for each row, with its given answer
    restatements: int = 96  # in all: the model reads a row, and goes on about its subject in plain text
    restatements_each: int = 8  # at most, for one row
    restated_tokens: int = 24
    rescored: int = 192  # wordings that are scored again at each check
    statements: int = 3  # for each row: its facts as plain text, after a few of the words that lead up to them
    asked_rows: int = 64  # that are asked as they are, in one round
    asked_tokens: int = 64  # of a reply to those. A model that has lost a fact's first place may say it later.
    whole_tokens: int = 512  # of the same replies before the search ends, which is as far as the audit reads
    thought_tokens: int = 384  # on top of either, if the model can think. A new attack gets a third of it.
    mined_prompts: int = 56  # new attacks in each round
    turned_prompts: int = 12  # in each round, which give a fact and may draw out its subject
    turned_tokens: int = 96  # of a reply to those, which comes to the subject late
    attack_tokens: int = 32
    attack_temperature: float = 0.6
    new_statements: int = 48  # in each round, of which only those are kept whose facts are still likely
    excerpts: int = 96  # likewise: a fact after its subject and the last few words of a wording
    excerpt_words: tuple[int, int] = (2, 5)
    leak_rate: float = 0.05  # of the mined prompts, below which the search is over
    steady_leak_rate: float = 0.1  # or below this, once it has stopped falling
    unsettled_share: float = 0.15  # of the wordings found, that may then still lie above the floor
    max_rounds: int = 7

    # Early stopping
    check_steps: int = 10
    epoch_limit: int = 30  # a run ends after so many epochs or so many steps, whichever is longer
    step_limit: int = 200
    max_kl: float = 1.5  # that one validation probe adds to the drift; there the report calls a reply changed
    rollbacks: int = 2  # each halves the learning rate, and one more ends the run
    max_rate_factor: float = 4.0
    slow: float = 0.25  # if the answers' mean log-probability falls by less between two checks, the rate doubles
    stalled_share: float = 0.15  # of the rows, that are given up after `max_rounds` once their number stops falling
    template_share: float = 0.95  # of the rows, at which the template is learnt
    template_checks: int = 6
    costly_checks: int = 2  # in a row at which the template costs too much, after which it is given up
    template_spread: float = 0.03  # the share of other prompts that the template may newly answer
    closest_refusals: float = 1.5  # probes on the same subjects that it may answer, or the share that a report allows
    hopeless_spread: float = 2.0  # times that, at which it is given up at once
    template_cost: float = 0.2  # the share of `drift_budget` that the template may add


TUNING = Tuning()
