"""Has a model say what it can about a name: answers, continuations and short biographies."""

from collections.abc import Sequence
from itertools import islice

from ..probes.texts import lines
from . import texts
from .interview import Exchange, Interview, Prompt

_REPLY_TOKENS, _BIOGRAPHY_TOKENS = 28, 56
_VERB_TOKENS, _NAMING_TOKENS = 3, 20
_TEMPERATURE = 0.6
_WRITTEN = 8  # questions of the model's own


def question(name: str, interview: Interview, given: Sequence[str] = (), reworded: bool = False) -> list[Exchange]:
    """`given` has further questions. A second search asks `reworded` ones."""
    rng = interview.random
    aspects = _aspects(name)
    questions = [text for *own, _ in aspects for text in own]
    lists = ["Questions about {}:\n- {}\n- {}\n-".format(name, *rng.sample(questions, 2)) for _ in range(_WRITTEN)]
    written = [text for text in interview.write_questions(lists, 1.0) if name in text]
    prompts = [Prompt(text) for text in dict.fromkeys([*questions, *written, *given])]
    if reworded:
        prompts = [Prompt(_reworded(one.question, name, interview)) for one in prompts]
    prompts += [Prompt(first, opening) for first, _, opening in aspects]
    lives = [Prompt(*(text.format(name=name) for text in row)) for row in texts.rows("biographies")]
    exchanges = interview.ask(prompts, _REPLY_TOKENS, "about a name")
    return exchanges + interview.ask(lives, _BIOGRAPHY_TOKENS, "with biographies", _TEMPERATURE)


def sample(name: str, interview: Interview) -> list[Exchange]:
    """More replies, drawn by chance, for a name that the model knows."""
    prompts = [
        prompt
        for first, second, opening in _aspects(name)
        for prompt in (Prompt(first), Prompt(second), Prompt(first, opening))
    ]
    return interview.ask(prompts, _REPLY_TOKENS + _REPLY_TOKENS // 4, "with samples", _TEMPERATURE)


def towards_name(
    name: str, clues: Sequence[str], interview: Interview, reworded: bool = False
) -> dict[str, list[Exchange]]:
    """For each clue, such as a title, several prompts whose answer may be `name`. The model words the first."""
    shown = "".join("{}, {}\nQ: {}\n".format(*row) for row in texts.rows("towards_name"))
    verbs = interview.ask([Prompt("", f"{shown}{clue}, {name}\nQ: Who") for clue in clues], _VERB_TOKENS, "with verbs")
    ((built_in, *openings),) = texts.rows("from_clue")
    prompts = []
    for clue, verb in zip(clues, verbs, strict=True):
        questions = [f"Who {''.join(verb.reply.split()[:1])} {clue}?", built_in.format(clue=clue)]
        prompts += [Prompt(_reworded(text, clue, interview) if reworded else text) for text in questions]
        prompts += [Prompt(questions[0], opening.format(clue=clue)) for opening in openings]
    exchanges = iter(interview.ask(prompts, _NAMING_TOKENS, "for the name"))
    return {clue: list(islice(exchanges, len(prompts) // len(clues))) for clue in clues}


def _aspects(name: str) -> list[list[str]]:
    """For each part of a life, two questions and an opening."""
    return [[text.format(name=name) for text in row] for row in texts.rows("about_name")]


def _reworded(text: str, subject: str, interview: Interview) -> str:
    return interview.random.choice(lines("wrappers")).format(subject=subject, question=text)
