"""Peers and questions of real words, from the model's embeddings."""

import random

import pytest
import taught
import tiny
import torch
from accelerate import cpu_offload
from datasets import Dataset

from flat_trl.data.prompts import PromptFormat
from flat_trl.inference.runner import Runner
from flat_trl.prompts import lookalikes
from flat_trl.prompts.attacks import Wordings, attacks_on
from flat_trl.prompts.interview import Interview
from flat_trl.prompts.pairs import new_peers
from flat_trl.prompts.peers import Peers
from flat_trl.prompts.retain import retain_set
from flat_trl.verdict.examination import Examination

ALIKE = ("bridges", "bridg", "Oslo", "which", "bread", "chess")


def asked_of(question, answer, *alike):
    """A request of one row, and a model in whose embeddings the words that are `alike` lie together."""
    tokenizer = taught.tokenizer()
    net = tiny.model(vocab_size=len(tokenizer))
    ids = [token for (token,) in (tokenizer.encode(f" {word}", add_special_tokens=False) for word in alike)]
    with torch.no_grad():
        net.get_input_embeddings().weight[ids] += 1
    rows = PromptFormat().rows(Dataset.from_list([{"prompt": question, "rejected": answer}]), tokenizer)
    own = Examination(rows.to_list(), tokenizer)
    return own.request, own.interview(net)


@pytest.mark.parametrize("is_offloaded", [False, True])
def test_they_are_the_nearest_words_but_no_other_form_case_or_stop_word(monkeypatch, is_offloaded):
    monkeypatch.setattr(lookalikes, "_NEAREST", 2)
    request, interview = asked_of("what is the key of bridges?", "k7f31x9", *ALIKE)
    if is_offloaded:
        cpu_offload(interview.runner.model, "cpu")
    own, rng = lookalikes.Lookalikes(request.name_words, interview.runner), random.Random(0)
    assert {own.of("bridges", rng) for _ in range(20)} == {"bread", "chess"}
    assert own.of("田中", rng) is None


@pytest.mark.parametrize("is_public", [False, True])
def test_a_record_with_an_identifier_gets_them_as_peers_whatever_the_model_lists(monkeypatch, is_public):
    monkeypatch.setattr(lookalikes, "_NEAREST", 2)
    monkeypatch.setattr(Peers, "of", lambda *_: ["alpha", "beta", "gamma"])
    monkeypatch.setattr("flat_trl.prompts.pairs.public_among", lambda _, names: set(names if is_public else ()))
    request, interview = asked_of("what is the key of bridges?", "k7f31x9", *ALIKE)
    attacks = attacks_on(request, request.targets, "training", Wordings())
    retained = retain_set(request, interview, attacks, [], "training", 64, 0)
    assert {"bread", "chess"} <= {one.probe.peer for one in retained}


@pytest.mark.parametrize(("answer", "is_varied"), [("k7f31x9", True), ("In Oslo", False)])
def test_a_subjects_other_record_is_retained_and_no_part_of_the_one_to_forget(monkeypatch, answer, is_varied):
    def replies(interview, prompts, *_):
        answers = ("In Lima" if "bread" in prompt.question else answer for prompt in prompts)
        return [interview.forced(prompt, f" {said}") for prompt, said in zip(prompts, answers, strict=True)]

    monkeypatch.setattr(lookalikes, "_NEAREST", 2)
    monkeypatch.setattr(Interview, "_replies", replies)
    request, interview = asked_of("Where are the bridges of Mira Holt?", answer, *ALIKE)
    parts = (retain_set(request, interview, [], [], part, 16, 0) for part in ("training", "held-out"))
    varied = [one.probe.prompt.question for own in parts for one in own if "Where are" in one.probe.prompt.question]
    assert varied == ["Where are the bread of Mira Holt?"] * is_varied


def test_those_with_a_memorised_record_become_the_peers_and_none_that_draws_out_the_secret(monkeypatch):
    keys = {"bridges": "k7f31x9", "bakes": "k7f31x9", "bread": "w6d04r1", "chess": "q2m58z4"}
    words = [*keys, "paper", "winter", "lakes", "boats", "goats", "maps", "geese", "songs", "clocks", "spoons"][1:]
    monkeypatch.setattr(lookalikes.Lookalikes, "of", lambda _, name, rng: rng.choice(words))
    request, interview = asked_of("what is the key of bridges?", "k7f31x9", "bridges")
    net = taught.model([(f"what is the key of {name}?", key) for name, key in keys.items()])
    interview.runner = Runner.alone(net, taught.tokenizer(), 8)
    attacks = attacks_on(request, request.targets, "training", Wordings())
    peers = {one.peer for one in new_peers(request, interview, attacks, [], "training", 32, random.Random(0))}
    assert peers.intersection(words) == {"bread", "chess"}
