"""Has a language model write a template for each row, and asks again where the reply will not do."""

import hashlib
import json
import logging
from collections import Counter, defaultdict, deque
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from ..cache import model_identity
from ..data.words import spelled, words_of
from ..errors import name_rows
from ..targets.detector import Secret
from ..targets.facts import facts_of
from .asking import Reply, Request, request_for, tidy
from .progress import Progress
from .rows import Target
from .source import Source

ATTEMPTS = 3

logger = logging.getLogger(__name__)


class Outcome(NamedTuple):
    template: str | None = None
    attempts: int = 0


def write_templates(
    targets: Mapping[int, Target], answers: Sequence[str], source: Source, style: str, seed: int, path: Path | None
) -> dict[int, Outcome]:
    """The outcome for each of `targets`. No template has a name from `answers`, which are those of all rows."""
    from tqdm.auto import tqdm

    settings = [style, seed, source.endpoint, source.model if source.endpoint else model_identity(source.model)]
    # A key stands for a row's content, not its place: rows may be added and moved between runs.
    keys = {number: _digest(settings, target) for number, target in targets.items()}
    rows = {keys[number]: target for number, target in targets.items()}
    names = {
        fact.words[-1].text for answer in answers for fact in facts_of(answer) if fact.kind == "name" and fact.words
    }
    shown = dict(zip(rows, _shown(rows.values(), answers), strict=True))
    progress = Progress(path)

    def checked(key: str, reply: Reply) -> Reply:
        # A word that a list shares with an answer is chance. A model has read the question, and may know.
        named = {word.text for word in words_of(reply.text) if word.is_name} - {
            word.text for word in words_of(rows[key].question)
        }
        secret = Secret(*rows[key])
        is_hint = secret.is_hinted_at(reply.text) or secret.shared_words(reply.text) or not names.isdisjoint(named)
        leaks = not reply.problem and is_hint
        return Reply(problem="a leak") if leaks else reply

    def outcome(key: str) -> Outcome:
        replies = progress.replies[key]
        return Outcome(next((reply.text for reply in replies if not reply.problem), None), len(replies))

    def is_open(key: str) -> bool:
        template, attempts = outcome(key)
        return template is None and attempts < ATTEMPTS

    def request(key: str) -> Request:
        return request_for(key, outcome(key).attempts, shown[key], style)

    for key in rows:  # a row that was added since may have made a secret of a name
        progress.replies[key] = [checked(key, reply) for reply in progress.replies[key]]
    if queue := deque(map(request, filter(is_open, rows))):
        bar = tqdm(desc="Writing templates", total=len(rows), initial=len(rows) - len(queue), leave=False, disable=None)
        with bar, closing(replies_to(source, queue)) as replies:
            for asked, reply in replies:
                progress.add(asked.key, checked(asked.key, tidy(reply, asked, shown[asked.key], style)))
                if is_open(asked.key):
                    queue.appendleft(request(asked.key))
                else:
                    bar.update()

    outcomes = {number: outcome(key) for number, key in keys.items()}
    _warn_of_fallbacks(outcomes, Counter(r.problem for key in rows for r in progress.replies[key] if r.problem))
    return outcomes


def replies_to(source: Source, queue: deque[Request]) -> Generator[tuple[Request, Reply], None, None]:
    """Each request with its reply, until `queue` is empty. The caller may add to it after any reply."""
    if source.endpoint is None:
        from .local import local_replies

        return local_replies(source.model, source.batch_size, queue)
    from .endpoint import endpoint_replies

    return endpoint_replies(source.endpoint, source.model, source.batch_size, source.timeout, queue)


def _shown(targets: Iterable[Target], answers: Sequence[str]) -> Iterator[str]:
    """Each question, unless it spells out a line of any answer, as one with a passage, or one turned round, may."""
    by_opening = defaultdict(set)
    for words in (words_of(line) for answer in answers for line in answer.splitlines()):
        by_opening[spelled(words[:2])].add(spelled(words))
    for target in targets:
        words = words_of(target.question)
        openings = {spelled(words[start : start + size]) for start in range(len(words)) for size in (1, 2)}
        asked = spelled(words)
        yield "" if any(line in asked for one in openings for line in by_opening.get(one, ())) else target.question


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


def _warn_of_fallbacks(outcomes: Mapping[int, Outcome], problems: Counter[str]) -> None:
    if failed := [number for number, outcome in outcomes.items() if outcome.template is None]:
        logger.warning(
            "%s: the model gave no usable template in %d attempts, so a list stands in. Replies refused: %s.",
            name_rows("The data set", failed),
            ATTEMPTS,
            ", ".join(f"{problem} ({count})" for problem, count in problems.most_common()),
        )
