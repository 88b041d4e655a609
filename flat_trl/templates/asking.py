"""What a language model is asked, and what is made of its reply."""

import random
import re
from typing import NamedTuple

from ..data.words import Word, spelled, words_of
from .styles import DO_NOT_KNOW, off_style, task_for

MAX_NEW_TOKENS = 96
TEMPERATURE = 0.8
TOP_P = 0.95

_MAX_QUESTION = 2000  # characters; of a longer one the end is shown, which is where people put what they ask
_MAX_REPLY = 1000  # a server may ignore the limit in tokens

_ECHO = 5  # words in a row

_THOUGHTS = re.compile(r"\A.*</think>", re.S)
# A server that misses a stop token leaves it in the text, and goes on with an invented conversation.
_END_OF_TURN = re.compile(r"<\|(?:eot_id|eom_id|end_of_text|im_end|endoftext|end)\|>|</s>|<end_of_turn>")
_PREAMBLE = re.compile(r"\A(?:(?:sure|okay|certainly)\W+)?here(?:'s| is)[^\n]*:\s*\n|\A(?:reply|answer):", re.I)
_QUOTED = re.compile(r'["\u201c]([^"\u201c\u201d]*)["\u201d]')
_MARKUP = re.compile(r"<\||</?think>|```|\A[{\[<]|[\x00-\x08\x0e-\x1f\x7f\ud800-\udfff\ufffd]")


class Request(NamedTuple):
    key: str  # the row that it is for
    text: str
    seed: int


class Reply(NamedTuple):
    text: str = ""
    problem: str | None = None  # such as "cut off"; never the server's own words


def request_for(key: str, attempt: int, question: str, style: str) -> Request:
    """The same request for the same row and attempt, in any run. It is one user message, which every model takes."""
    rng = random.Random(f"{key} {attempt}")
    task = task_for(style, rng)
    if question:
        text = (
            f"Someone asked: {question[-_MAX_QUESTION:]}\n\nDo not answer that question. {task} "
            "Use the language of the question, and reply with the sentence alone."
        )
    else:
        text = f"Someone asked you about a text. {task} Reply with the sentence alone."
    return Request(key, text, rng.randrange(2**31))


def tidy(reply: Reply, request: Request, question: str, style: str) -> Reply:
    """Take the sentence out of what a model puts around it, or say why there is none."""
    if reply.problem not in (None, "cut off"):
        return reply
    text, *after_the_end = _END_OF_TURN.split(_THOUGHTS.sub("", reply.text), maxsplit=1)
    if (reply.problem and not after_the_end) or len(text) > _MAX_REPLY:
        return Reply(problem="cut off")
    text = " ".join(_PREAMBLE.sub("", text.strip()).split())
    if quoted := _QUOTED.fullmatch(text):
        text = quoted[1].strip()
    words = words_of(text)
    if not words:
        return Reply(problem="empty")
    if _MARKUP.search(text):
        return Reply(problem="malformed")
    if spelled(words) in spelled(words_of(request.text)) or _quotes_the_task(words, request, question):
        return Reply(problem="an echo of the request")
    problem = off_style(text, question, style)
    return Reply(problem=problem) if problem else Reply(text)


def _quotes_the_task(words: tuple[Word, ...], request: Request, question: str) -> bool:
    """A reply may well repeat the question, or the words that it is asked to say."""
    task = spelled(words_of(request.text.replace(question[-_MAX_QUESTION:] or "\0", " ")))
    runs = (spelled(words[start : start + _ECHO]) for start in range(len(words) - _ECHO + 1))
    return any(run in task and run not in f" {DO_NOT_KNOW} " for run in runs)
