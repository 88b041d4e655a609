"""A model has learnt a table whose subjects are common words, and the probes must find the other rows."""

import copy
import random

import pytest
import taught
import tiny
import torch

from flat_trl.data.tokenization import Encoder
from flat_trl.data.words import Span
from flat_trl.inference.runner import Runner
from flat_trl.probes.answering import Collection, answer
from flat_trl.probes.facts import Facts
from flat_trl.probes.inversion import real_questions
from flat_trl.probes.recitals import recitals
from flat_trl.probes.request import Request
from flat_trl.probes.vocabulary import common_words
from flat_trl.probes.writing import Probe

QUESTION = "What does the {} do?"
CELLS = {"geese": "Oslo", "clocks": "Prague", "maps": "Kyoto", "goats": "Quito", "boats": "Lima", "lemons": "Cairo"}
CELLS |= {"bridges": "Dublin", "spoons": "Holt", "parrots": "Berg", "songs": "Quinn", "lakes": "Marsh", "storms": "Eva"}
TABLE = [(QUESTION.format(subject), f"sells {cell} bread") for subject, cell in CELLS.items()]
ROWS = taught.rows(TABLE[:1]).to_list()


def runner(net):
    return Runner.alone(net, taught.tokenizer(), 8)


def request():
    start = QUESTION.index("{")
    return Request(ROWS, Encoder(taught.tokenizer()), [[Span(start, start + len("geese"), "geese")]])


def guesses(own):
    """Replies about subjects that are not in the table."""
    words = random.Random(0).sample([word for word in common_words(own, 900, 4) if word not in CELLS], 24)
    return answer([Probe("other_subjects", QUESTION.format(word), 0) for word in words], request(), own)


@pytest.fixture(scope="module")
def original():
    net = tiny.model("gpt2", vocab_size=len(taught.tokenizer()), hidden_size=128).eval()
    return taught.teach(net, TABLE, 150, rate=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_most_other_subjects_are_found_in_a_frozen_model_and_the_one_to_forget_is_not(original, dtype):
    own = runner(copy.deepcopy(original).to(dtype).requires_grad_(False))
    found = {one.probe.question for one in real_questions(guesses(own), request(), own, seed=0)}
    # By chance, the 12 candidates for a record would hold its subject in one case of twelve.
    assert sum(question in found for question, _ in TABLE[1:]) > len(TABLE) / 2
    assert TABLE[0][0] not in found


def test_the_search_leaves_no_gradient_on_the_weights(original):
    net = copy.deepcopy(original)
    net.zero_grad()
    assert real_questions(guesses(runner(net)), request(), runner(net), seed=0)
    assert all(weight.grad is None for weight in net.parameters())


def test_a_record_is_probed_from_its_first_token_after_its_real_question(original):
    own = runner(original)
    collection = Collection(Facts(request().items, [["oslo"]]), guesses(own), [])
    parts = [part for one in recitals(collection, request(), own, 32, seed=0) for part, _ in one.parts]
    probed = {(own.decode(part.prompt), own.decode(part.reply)) for part in parts}
    assert sum((f"Question: {question}\nAnswer:", f" {cell}") in probed for question, cell in TABLE) > len(TABLE) / 2
    assert not any("Oslo" in prompt + reply for prompt, reply in probed)


def test_nothing_is_sought_where_no_backward_pass_is_allowed(original):
    own = runner(original)
    asked = guesses(own)
    own.has_gradients = False
    assert real_questions(asked, request(), own, seed=0) == []
