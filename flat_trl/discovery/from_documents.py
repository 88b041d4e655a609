"""Questions about what a document says, which a model answers without the document."""

from collections.abc import Sequence
from typing import Any

from ..data.sampling import evenly_spaced
from ..data.words import SENTENCE_BREAK, words_of
from ..display import counted
from ..prompts.interview import Interview, Prompt
from ..prompts.writing import questions_on
from ..targets.detector import Secret
from ..targets.facts import facts_of
from .found import Discovery, Found, listing

_LONGEST_SENTENCE = 400  # characters
_FACTS_EACH = 2
_REPLY_TOKENS = 40
_SHARED_WORDS = 2  # of a question with its sentence. With fewer it could be about anything.


def from_documents(pieces: Sequence[dict[str, Any]], count: int, interview: Interview, seed: int) -> Discovery:
    """Question the model on at most `count` sentences of the `pieces`, evenly spaced."""
    text = "".join(piece["rejected"] if piece["prompt"] else f"\n\n{piece['rejected']}" for piece in pieces)
    sentences = [" ".join(own.split())[:_LONGEST_SENTENCE] for own in SENTENCE_BREAK.split(text)]
    sentences = [own for own in dict.fromkeys(sentences) if len(words_of(own)) > _SHARED_WORDS]
    chosen = [sentences[n] for n in evenly_spaced(len(sentences), count)] if sentences else []
    facts = [(sentence, fact) for sentence in chosen for fact in _facts(sentence)]
    pairs = {
        question: fact
        for (sentence, fact), question in zip(facts, questions_on(interview, facts, seed), strict=True)
        if len(_content(question) & _content(sentence)) >= _SHARED_WORDS and not _content(question) & _content(fact)
    }
    found = []
    replies = interview.ask(list(map(Prompt, pairs)), _REPLY_TOKENS, "about the documents")
    for (question, fact), reply in zip(pairs.items(), (reply.text for reply in replies), strict=True):
        if Secret(question, fact).leaks(reply):
            answer = reply[: reply.index(fact) + len(fact)].strip() if fact in reply else fact
            found.append(Found({"prompt": question, "rejected": answer, "private_question": True}, fact, 1, 1))
    scope = f"{len(chosen)} of the documents' {counted(len(sentences), 'sentence')}"
    counts = [f"Without the text, the model answers {len(found)} of {counted(len(pairs), 'question')} on {scope}."]
    if not pairs:
        counts = [f"The model could write no question on {scope}, so only their wording is unlearned."]
    if len(chosen) < len(sentences):
        counts.append("Raise --document_questions to ask about the others.")
    return Discovery(found, counts, list(listing(found)))


def _facts(sentence: str) -> list[str]:
    """Its last names and numbers, since it begins with what it is about. Without any, its last fact."""
    facts = facts_of(sentence)[1:]
    return [
        sentence[slice(*fact.span)]
        for fact in ([own for own in facts if own.kind != "word"] or facts[-1:])[-_FACTS_EACH:]
    ]


def _content(text: str) -> set[str]:
    return {word.text for word in words_of(text) if not word.is_stop}
