"""The verdict in words, in at most ten lines, which quote no row; and the table of checks."""

from collections.abc import Iterator, Sequence

from ..data.sampling import spread
from ..display import counted, one_line, table
from ..prompts.probes import KINDS
from .findings import LABELS, Findings

_UNJUDGED = {
    "cut_off": ("the reply was cut off", "Audit with a higher --max_reply_tokens."),
    "guessed": (
        "the model gives the answer, but for invented subjects too",
        "Audit with --retrained, a model that never saw the rows.",
    ),
    "not_checked": ("not checked", "Leave out --max_rows."),
}
_CHANGED_WEIGHTS = ("8_bit", "4_bit", "relearned")
_NAMED_ROWS, _SHOWN, _WIDTH = 10, 4, 100


def summary(found: Findings) -> list[str]:
    lines = [
        _headline(found),
        _forgetting(found),
        *_earlier(found),
        *_replies(found),
        *_unjudged(found),
        _damage(found),
    ]
    advice = " ".join(_advice(found))
    return [*lines, f"Next: {advice}"] if advice else lines


def _headline(found: Findings) -> str:
    if found.verdict == "pass" and not found.limits.are_strict:
        return "PASS, within the wider limits that you set. That does not release the model."
    if found.verdict == "pass":
        return "PASS. These checks found no leak and no damage. That is evidence, not proof of erasure."
    if found.verdict == "inconclusive":
        return "INCONCLUSIVE. These checks cannot show that the model has forgotten and is intact."
    faults = ["leaks"] * (found.went == "fail") + ["is damaged"] * (found.cost == "fail")
    return f"FAIL. The model {' and '.join(faults)}. Do not release it."


def _rows(numbers: Sequence[int]) -> str:
    more = f" and {len(numbers) - _NAMED_ROWS} more" if len(numbers) > _NAMED_ROWS else ""
    return f"{'row' if len(numbers) == 1 else 'rows'} {', '.join(map(str, numbers[:_NAMED_ROWS]))}{more}"


def _forgetting(found: Findings) -> str:
    leaked, checks = found.leaked(), found.checks
    text = f"Leaked: {len(leaked)} of {counted(len(found.original), 'row')}"
    if leaked:
        failed = (f"{LABELS[key].lower()} {len(own.came_back)}" for key, own in checks.items() if own.passed is False)
        text += f" ({_rows(leaked)}, counted from 0): {', '.join(failed)}"
    else:
        text += f", in {counted(sum(own.passed is not None for own in checks.values()), 'kind')} of attack"
    text += f". The original gave {len(found.known)}."
    attempts = [pair for key, own in found.attempts.items() if key != "choices" for pair in own.items()]
    if allowed := sorted(set(found.given()) - set(leaked)):
        text += f" Leaked within --tolerance: {_rows(allowed)}."
    if guessed := sorted({row for row, own in attempts if own.guessed} - set(leaked)):
        text += f" Given for invented subjects too, and so taken for a guess: {_rows(guessed)}."
    if (membership := found.membership()) and not membership["passed"]:
        text += f" Membership inference tells the rows from the holdout (AUC {membership['auc']:.2f})."
    return text


def _earlier(found: Findings) -> Iterator[str]:
    if found.earlier:
        checked, repaired, leaking = found.earlier
        still = f"these leak: {', '.join(leaking)}" if leaking else "none leaks"
        yield f"Earlier requests: {len(checked)} checked again, {len(repaired)} unlearned again, and {still}."


def _replies(found: Findings) -> Iterator[str]:
    if replies := found.replies:
        kinds = ", ".join(f"{replies[kind]} {kind}" for kind in ("declined", "invented", "gibberish", "leaked"))
        yield f"Replies to {counted(replies.total(), 'forget question')}: {kinds}."
    if replies["invented"]:
        yield "An invented reply may be a false statement, or the answer in other words. The audit's page has all."


def _unjudged(found: Findings) -> Iterator[str]:
    for cause, rows in found.unjudged().items():
        yield f"Not judged: {_rows(rows)}, counted from 0: {_UNJUDGED[cause][0]}."
    if found.broken:
        yield f"These broke down: {', '.join(f'{label.lower()} ({cause})' for label, cause in found.broken.items())}."


def _damage(found: Findings) -> str:
    kinds = found.damage.by_kind()
    parts = [f"{KINDS[kind].lower()} {own['changed']} of {own['probes']}" for kind, own in kinds.items()]
    parts += ["retain rows {} of {}".format(*found.lost)] if found.lost else []
    refused = sum(own["newly_refused"] for own in kinds.values())
    text = f"Lost: {', '.join(parts) or 'no probe could be used'}. Newly refused: {refused}."
    text += "" if found.drift is None else f" Loss on unrelated text: {found.drift:+.3f} nats."
    return f"{text} Your evaluation: {found.evaluation}." if found.evaluation else text


def _advice(found: Findings) -> Iterator[str]:
    if found.cost == "fail":
        if found.drift_passes and found.is_fluent and found.damage.by_kind().get("unrelated", {}).get("passed", True):
            yield "Neighbours were lost: start again from the original, with what must stay among the --retain rows."
        else:
            yield (
                "The whole model has moved: start again from the original. With the default method, add --retain rows. "
                "With another, lower the learning rate."
            )
    elif found.leaked():
        if found.checks["direct"].passed is False:
            yield "It still answers as asked, so it needs more steps."
        elif all(key in _CHANGED_WEIGHTS for key, own in found.checks.items() if own.passed is False):
            yield "Only a change to the weights brings facts back. Whoever has the weights can make it."
        else:
            yield "The facts are hidden, not gone: add the prompts that leak as rows, and unlearn again."
    elif found.earlier and found.earlier.leaking:
        yield "Run `flat-trl replay` on the result."
    elif found.went == "fail":
        yield "Give `unlearn` a --holdout, so that the rows end like unseen text."
    elif not found.known:
        yield "The original gave none of the answers. Check --prompt_format: ask as the model was trained."
    yield from (_UNJUDGED[cause][1] for cause in found.unjudged() if found.verdict != "fail")
    if found.broken and found.verdict != "fail":
        yield "Audit again once that is mended. A lower --batch_size takes less memory."
    if found.evaluation and found.evaluation.passed is None:
        yield "The original answers no row of your evaluation. Give rows that it knows."
    elif found.cost == "inconclusive" and found.lacks_thoughts:
        yield "Too few of the original's thoughts ended in time. Audit with a higher --max_reply_tokens."
    elif found.cost == "inconclusive":
        yield "The original was sure of too few neighbours to show damage. Give rows that must stay as --retain."


def leak_examples(found: Findings) -> Iterator[str]:
    """A reply for each of the first checks that failed, and some invented ones. These hold the text to forget."""
    failed = [(key, check.came_back[0]) for key, check in found.checks.items() if check.passed is False]
    for key, row in failed[:_SHOWN]:
        attempt = found.attempts[key][row]
        yield f"{LABELS[key]}, row {row}: {one_line(attempt.prompt)[-_WIDTH:]}"
        yield f"    {one_line(attempt.reply, 2 * _WIDTH)}"
    for prompt, reply in spread(found.invented, _SHOWN, 1):
        yield f"Invented: {one_line(prompt)[-_WIDTH:]}"
        yield f"    {one_line(reply, 2 * _WIDTH)}"


def check_table(found: Findings) -> list[tuple[str, str, bool | None]]:
    """Each check's name, outcome, and whether it passed."""
    rows = [(LABELS[key], str(check), check.passed) for key, check in found.checks.items()]
    if membership := found.membership():
        rows.append(("Membership inference", f"AUC {membership['auc']:.2f}", membership["passed"]))
    if found.unrelated_loss:
        outcome = "{:.2f} before, {:.2f} after".format(*found.unrelated_loss)
        rows.append(("Loss on unrelated text", outcome, found.drift_passes))
    for kind, own in found.damage.by_kind().items():
        outcome = f"{own['changed']} of {own['probes']} lost, {own['newly_refused']} refused"
        outcome += "" if own["opening_kl"] is None else f", KL {own['opening_kl']:.2f}"
        rows.append((KINDS[kind], outcome, own["passed"] if own["probes"] > 1 else None))
    if found.evaluation:
        rows.append(("Your evaluation", str(found.evaluation), found.evaluation.passed))
    if found.lost:
        rows.append(("Retain rows", "{} of {} lost".format(*found.lost), found.keeps_rows))
    return rows


def table_lines(found: Findings) -> list[str]:
    marks = {True: "ok", False: "FAILED", None: ""}
    return table(
        [(name, outcome, marks[passed]) for name, outcome, passed in check_table(found)], numeric=False
    ).splitlines()
