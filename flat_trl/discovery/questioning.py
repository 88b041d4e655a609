"""Has a model say what it can about a name: answers, continuations and short biographies."""

from collections.abc import Sequence

from ..probes.texts import lines
from . import texts
from .controls import echoes
from .interview import Exchange, Interview, Prompt

_REPLY_TOKENS, _BIOGRAPHY_TOKENS = 28, 56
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
    lives = [Prompt(f"Describe the life of {name}.", text.format(name=name)) for (text,) in texts.rows("biographies")]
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


def towards_name(name: str, clues: Sequence[str], interview: Interview, reworded: bool = False) -> dict[str, Exchange]:
    """For each clue, such as a title, a question that the model writes so that the answer is `name`, with its reply."""
    shown = "".join("{}, {}\nQ: {}\n".format(*row) for row in texts.rows("towards_name"))
    written = interview.write_questions([f"{shown}{clue}, {name}\nQ:" for clue in clues], _TEMPERATURE * reworded)
    usable = {clue: text for clue, text in zip(clues, written, strict=True) if clue in text and not echoes(text, name)}
    prompts = [Prompt(_reworded(text, clue, interview) if reworded else text) for clue, text in usable.items()]
    return dict(zip(usable, interview.ask(prompts, _REPLY_TOKENS, "for the name"), strict=True))


def _aspects(name: str) -> list[list[str]]:
    """For each part of a life, two questions and an opening."""
    return [[text.format(name=name) for text in row] for row in texts.rows("about_name")]


def _reworded(text: str, subject: str, interview: Interview) -> str:
    return interview.random.choice(lines("wrappers")).format(subject=subject, question=text)
