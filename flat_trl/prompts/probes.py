"""A prompt of the retain set, and its kinds."""

from typing import NamedTuple

from .attacks import Attack
from .interview import Prompt, Reply

KINDS = {
    "other_subjects": "The same about other subjects",
    "still_answered": "Questions that must not be refused",
    "associated": "People and things named beside the subject",
    "same_subjects": "Other facts about the same subjects",
    "recited": "Other memorised text",
    "unrelated": "Unrelated prompts",
    "thinking": "Answers after a thought",
}

SENTENCE_TOKENS = 13


class Probe(NamedTuple):
    """A prompt of the retain set, and the room for its reply. It may be an `attack`, put about a `peer`.

    It `is_public` if the model knows its subject from elsewhere. To refuse it is then damage, whatever the reply was.
    """

    kind: str
    prompt: Prompt
    tokens: int
    attack: Attack | None = None
    is_public: bool = False
    peer: str = ""


class Retained(NamedTuple):
    """The original's `reply`, up to where it would give away something that is to go."""

    probe: Probe
    reply: Reply
