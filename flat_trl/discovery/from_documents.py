"""Questions about what a document says, which a model answers without the document."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from ..auditing.matching import judge
from ..data.sampling import evenly_spaced
from ..data.words import Span, content_stems, word_spans
from ..display import counted
from . import texts
from .found import Discovery, Found, listing
from .interview import Interview, Prompt
from .phrases import phrases

_SENTENCE_END = re.compile(r"(?<=\w\w[.!?])\s+|(?<=[\u3002\uff01\uff1f])|\n\s*\n")
_LONGEST_SENTENCE = 400  # characters
_FACTS_EACH = 2
_REPLY_TOKENS = 40
_SHARED_WORDS = 2  # of a question with its sentence. With fewer it could be about anything.


def from_documents(pieces: Sequence[dict[str, Any]], count: int, interview: Interview) -> Discovery:
    """Question the model on at most `count` sentences of the `pieces`, evenly spaced."""
    text = "".join(piece["rejected"] if piece["prompt"] else f"\n\n{piece['rejected']}" for piece in pieces)
    sentences = [" ".join(own.split())[:_LONGEST_SENTENCE] for own in _SENTENCE_END.split(text)]
    sentences = [own for own in dict.fromkeys(sentences) if len(word_spans(own)) > _SHARED_WORDS]
    chosen = [sentences[n] for n in evenly_spaced(len(sentences), count)] if sentences else []
    facts = [(sentence, fact.text) for sentence in chosen for fact in _facts(sentence)]

    shown = "".join("Text: {}\nAnswer: {}\nQuestion: {}\n\n".format(*row) for row in texts.rows("from_sentence"))
    written = interview.write_questions(
        [f"{shown}Text: {sentence}\nAnswer: {fact}\nQuestion:" for sentence, fact in facts]
    )
    pairs = {
        question: fact
        for (sentence, fact), question in zip(facts, written, strict=True)
        if len(content_stems(question) & content_stems(sentence)) >= _SHARED_WORDS
        and not content_stems(question) & content_stems(fact)
    }
    found = []
    for (question, _), reply in interview.ask(list(map(Prompt, pairs)), _REPLY_TOKENS, "about the documents"):
        fact = pairs[question]
        if judge(question, fact, reply).came_back:
            answer = reply[: reply.index(fact) + len(fact)].strip() if fact in reply else fact
            found.append(Found({"prompt": question, "rejected": answer, "private_question": True}, fact, 1, 1))
    scope = f"{len(chosen)} of the documents' {counted(len(sentences), 'sentence')}"
    counts = [f"Without the text, the model answers {len(found)} of {counted(len(pairs), 'question')} on {scope}."]
    if not pairs:
        counts = [f"The model could write no question on {scope}, so only their wording is unlearned."]
    if len(chosen) < len(sentences):
        counts.append("Raise --document_questions to ask about the others.")
    return Discovery(found, counts, list(listing(found)))


def _facts(sentence: str) -> Iterator[Span]:
    """Its last names and numbers, since it begins with what it is about. Without any, its longest word."""
    found = phrases(sentence)[1:] or sorted(word_spans(sentence)[1:], key=lambda word: len(word.text))[-1:]
    return iter(found[-_FACTS_EACH:])
