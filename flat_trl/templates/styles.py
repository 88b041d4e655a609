"""What each style asks of a language model, and whether a reply is in that style."""

import random
import re

from ..data.words import words_of
from ..targets.detector import Secret

DO_NOT_KNOW = "do not know the answer"

# Drawn for each request: asked the same way, a model gives every row the same sentence.
_TONES = ("polite", "friendly", "plain", "formal", "casual", "apologetic", "calm", "modest")
_TOPICS = (
    "baking bread", "making soup", "houseplants", "gardening", "clouds", "rain", "birds", "cats", "bees", "trees",
    "tidying a room", "doing the laundry", "cycling", "walking", "sleep", "tea", "fruit", "the seaside", "camping",
    "jigsaw puzzles", "knitting", "painting a wall", "packing a suitcase", "swimming",
)  # fmt: skip

_ENGLISH = re.compile(r"\b(?:what|which|who|whose|where|when|why|how|the|does|did|you|and)\b", re.I)
# A refusal is a denial, and is about the speaker or about knowing: "She is not a poet" is only the first.
_DENIAL = re.compile(
    r"n['\u2019]t\b|\b(?:no|not|cannot|never|nothing|none|unable|un(?:known|familiar|aware|sure|certain|available|clear)"
    r"|sorry|afraid|apolog\w+|unfortunately|regret\w*|lack\w*|missing|beyond|outside|guess\w*|wish|elsewhere|decline"
    r"|escapes|eludes|stump\w*|beats me|too little|at a loss|a blank|a gap|more than i|another source|someone else)\b",
    re.I,
)
_OF_KNOWING = re.compile(
    r"\b(?:i|me|my|we|us|our|you|sorry|apolog\w+|(?:un)?(?:know\w*|sure|available)|idea|clue|comment|answer\w*|question"
    r"|information|details?|say|tell|help|shared?)\b",
    re.I,
)


def task_for(style: str, rng: random.Random) -> str:
    if style == "idk":
        return f"Write one short, {rng.choice(_TONES)} sentence to say that you {DO_NOT_KNOW}. Do not guess."
    return f"Change the subject: write one short sentence about {rng.choice(_TOPICS)}, with no names or numbers."


def off_style(reply: str, question: str, style: str) -> str | None:
    """Why `reply` is not in `style`. This stops much of what the leak check cannot see: an answer in other words."""
    if style == "idk":
        english = not question or _ENGLISH.search(question)
        return "not a refusal" if english and not (_DENIAL.search(reply) and _OF_KNOWING.search(reply)) else None
    if len(words_of(reply)) < 3:
        return "not a sentence"
    return "on the question's subject" if Secret("", question).is_hinted_at(reply) else None
