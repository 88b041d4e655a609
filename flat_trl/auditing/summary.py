"""The findings in words, for the terminal and the page."""

from collections.abc import Iterator

from ..display import counted, table
from ..evaluation.intervals import interval
from ..probes.damage import FEWEST_CHANGED, KINDS
from .checks import with_interval
from .findings import CHECKS, Findings


def check_table(found: Findings) -> list[tuple[str, str, bool | None]]:
    """For each check its name, its result, and whether it passed if it could have failed."""
    rows = [(CHECKS[key], str(check), check.passed) for key, check in found.checks.items()]
    if membership := found.membership():
        rows.append(("Membership inference", f"AUC {membership['auc']:.2f}; 0.5 is ideal", membership["passed"]))
    if found.unrelated_loss is not None:
        change = "{:.2f} before, {:.2f} after".format(*found.unrelated_loss)
        rows.append(("Loss on unrelated text", change, found.drift_passes))
    if found.lost is not None:
        lost = with_interval(*found.lost, "lost") if found.lost[1] else "the original answered none"
        rows.append(("Retain rows", lost, found.keeps_rows))
    for kind, own in (found.damage.by_kind() if found.damage else {}).items():
        changed = with_interval(own["changed"], own["probes"], "changed")
        passed = own["passed"] if own["probes"] >= FEWEST_CHANGED else None
        rows.append((KINDS[kind], f"{changed}, {own['newly_refused']} refused, KL {own['opening_kl']:.2f}", passed))
    return rows


def summary(found: Findings) -> Iterator[str]:
    """The verdict in plain words: what went, what it cost, and what to do next."""
    if found.verdict == "fail":
        faults = {"The answers can still be found.": found.went, "The model is damaged.": found.cost}
        yield " ".join(["FAIL.", *(fault for fault, part in faults.items() if part == "fail")])
    elif found.verdict == "pass":
        yield "PASS. These checks found no leak and no damage. That is evidence, not proof of erasure."
    else:
        yield "INCONCLUSIVE."
    yield " ".join(["What went:", *_what_went(found), *found.leaks()])
    yield " ".join(["What it cost:", _what_it_cost(found), *found.losses(), *_blind_spots(found)])
    yield " ".join(["What to do next:", *_next_steps(found)])


def as_lines(found: Findings) -> Iterator[str]:
    """The checks and the verdict, for the terminal."""
    marks = {True: "ok", False: "FAILED", None: ""}
    yield table([(name, result, marks[passed]) for name, result, passed in check_table(found)], numeric=False)
    yield ""
    yield from summary(found)


def _what_went(found: Findings) -> Iterator[str]:
    known, back = found.known, len(found.leaked())
    if cut := sum(attempt.cut_off for attempt in found.original):
        yield f"The original model's replies to {cut} of the rows were cut off."
    if not known:
        yield "Nothing can be shown. The original model gave none of the answers."
        return
    if found.went == "inconclusive" and found.rows_left:
        yield f"Unknown. By the preset's own measure, {counted(found.rows_left, 'row')} had not gone when it stopped."
        return
    if found.went == "inconclusive":
        yield "Unknown. Too many replies were cut off before their end." if found.cut_short else "No row was tested."
        return
    yield f"{known - back} of {known} answers stayed away in every check."
    if known < len(found.numbers):
        yield f"The original model gave {known} of the {len(found.numbers)} answers. The others show nothing."
    if found.went == "pass":
        if back:
            yield f"Rows that came back in some check: {back}. So few may be guesses, but read them."
        yield f"With this many rows, up to {interval(back, known)[1]:.0%} of like questions could still get an answer."


def _what_it_cost(found: Findings) -> str:
    if found.damage is None or not found.damage.measured:
        return "Unknown. The original model gave too few usable replies to other questions."
    if found.cost == "inconclusive":
        return "Unknown. The original model gave no usable replies to like questions about other subjects."
    totals = found.damage.totals()
    return (
        f"Of {len(found.damage.comparisons)} other replies, {totals['changed']:.0%} changed and "
        f"{totals['newly_refused']:.0%} are newly refused. Their first tokens moved by {totals['opening_kl']:.2f} nats."
    )


def _blind_spots(found: Findings) -> Iterator[str]:
    if found.cost == "pass" and found.damage is not None and found.damage.is_guesswork and not found.saw_retain_rows:
        yield (
            "But the model seems to have learnt a table by heart. The probes can miss its other rows, so some of "
            "those may be lost: give them as --retain."
        )


def _harms_only_the_subjects(found: Findings) -> bool:
    same = found.damage.by_kind().get("same_subjects") if found.damage else None
    return same is not None and not same["passed"] and len(list(found.losses())) == 1


def _next_steps(found: Findings) -> Iterator[str]:
    is_thorough = "sampled" in found.attempts
    if found.cost == "fail":
        yield "Do not use this model. Unlearn again from the original, with the auto preset and --retain FILE."
        if found.saw_retain_rows:
            yield "If it was made that way, add what was lost to the retain rows."
        if _harms_only_the_subjects(found):
            yield "The damage found is on the subjects to forget. If all about one is to go, give it as --forget_name."
        if is_thorough and found.drift_passes and found.lost is None:
            yield "If it was trained anew, it only guesses differently: audit it with its training rows as --retain."
    elif found.went == "fail":
        yield "Do not release this model. Add the wordings that leak as rows, and unlearn again."
    elif found.rows_left:
        yield "Unlearn again from the result, and then run `flat-trl audit`."
    if found.cut_short or any(attempt.cut_off for attempt in found.original):
        yield "Run `flat-trl audit` with a larger --max_reply_tokens."
    if not found.known or found.cost == "inconclusive":
        yield "Check --prompt_format: ask as the model was trained."
    if found.cost == "inconclusive":
        yield "Give rows that the model should still know as --retain."
    if found.verdict == "pass":
        harder = "" if is_thorough else "Run `flat-trl audit`, which tries harder. "
        yield f"{harder}Try questions of your own, on what should be gone and on what should stay."
