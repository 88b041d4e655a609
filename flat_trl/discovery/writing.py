"""Has the language model of the templates write questions about names."""

import logging
import re
from collections import deque
from collections.abc import Sequence
from contextlib import closing

from ..templates.asking import Request
from ..templates.source import Source
from ..templates.writing import replies_to

logger = logging.getLogger(__name__)

_TOPICS = ("childhood", "family", "education", "work", "best-known deeds", "places", "dates", "colleagues")
_QUESTION = re.compile(r"[^\n?\"*:]+\?")


def written_questions(names: Sequence[str], source: Source, seed: int) -> dict[str, list[str]]:
    """For each name, the questions that hold it."""
    if source.endpoint:
        logger.warning("The names are sent to %s, which writes questions about them.", source.endpoint)
    task = "Write one short question on the {} of {}. Use the full name, and reply with the question alone."
    queue = deque(Request(name, task.format(topic, name), seed) for name in names for topic in _TOPICS)
    found: dict[str, set[str]] = {name: set() for name in names}
    with closing(replies_to(source, queue)) as replies:
        for request, reply in replies:
            questions = _QUESTION.findall(reply.text.rpartition("</think>")[2])
            found[request.key].update(text.strip() for text in questions[:1] if request.key in text)
    return {name: sorted(own) for name, own in found.items()}
