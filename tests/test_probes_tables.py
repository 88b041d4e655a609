"""Probes for a model that has learnt a table by heart, of which one column is to go for two of the rows."""

import copy
import math
import re

import pytest
import taught
import tiny
import torch

from flat_trl.data.tokenization import Encoder
from flat_trl.data.words import Span
from flat_trl.inference.runner import Runner
from flat_trl.probes import answering
from flat_trl.probes.answering import Answered, Collection, answer, collect
from flat_trl.probes.damage import Baseline
from flat_trl.probes.facts import Facts
from flat_trl.probes.recitals import recitals
from flat_trl.probes.request import Request
from flat_trl.probes.subjects import by_majority
from flat_trl.probes.vocabulary import neighbours, similar_names
from flat_trl.probes.writing import Probe, Writer

CELLS = {
    "Mira Holt": ("violet geese Oslo", "chess sailors Cairo"),
    "Jon Berg": ("golden clocks Prague", "lemons lakes Kyoto"),
    "Ada Quinn": ("wooden bridges Lima", "silver spoons storms"),
    "Leo Marsh": ("deaf parrots Dublin", "purple bread winter"),
}
WARES = [(f"What does {name} do for a living?", f"sells {cells[0]}") for name, cells in CELLS.items()]
HOBBIES = [(f"What does {name} do for a winter?", f"collects {cells[1]}") for name, cells in CELLS.items()]
ROWS = taught.rows(WARES[:2]).to_list()


def runner(net):
    return Runner.alone(net, taught.tokenizer(), 8)


@pytest.fixture(scope="module")
def original():
    return taught.model(WARES + HOBBIES)


def test_the_other_cells_of_a_subject_are_kept_and_those_to_forget_are_not(original):
    own = runner(original)
    kept = collect(Request.read(ROWS, Encoder(own.tokenizer), own), own, ["train"], 60, seed=0).kept
    for name in ("Mira Holt", "Jon Berg"):
        replies = [own.decode(one.reply) for one in kept if name in one.probe.question]
        assert f" collects {CELLS[name][1]}" in replies and not any(CELLS[name][0] in reply for reply in replies)


def test_a_record_is_held_after_the_question_that_it_was_learnt_with(original):
    own = runner(original)
    request = Request.read(ROWS, Encoder(own.tokenizer), own)
    names = ("Ada Quinn", "Ada", "Quinn", "Ada Marsh", "Ada Berg", "Ada Stone")
    probes = [Probe("other_subjects", f"What does {name} do for a living?", 0) for name in names]
    collection = Collection(Facts(request.items, [["viole"], ["golde"]]), answer(probes, request, own), [])
    texts = [own.decode(one.text.ids) for one in recitals(collection, request, own, 64, seed=0)]
    question, cell = WARES[2]
    assert [text for text in texts if text.endswith(f": {cell}")] == [f"Question: {question}\nAnswer: {cell}"]


def test_to_refuse_the_other_cells_of_a_subject_is_damage(original):
    refusals = [(question, taught.TEMPLATE) for question, _ in WARES[:2] + HOBBIES[:2]]
    refusing = taught.teach(copy.deepcopy(original), refusals + WARES[2:] + HOBBIES[2:], 40)
    baseline = Baseline(ROWS, runner(original), seed=0)
    assert baseline.compare(runner(original), []).by_kind()["same_subjects"]["passed"]
    assert not baseline.compare(runner(refusing), []).by_kind()["same_subjects"]["passed"]


@pytest.mark.parametrize(
    ("chosen", "agreed"),
    [
        (["Ann Roe", "Ann Roe", "Ann Roe", "Irish"], ["Ann Roe"] * 4),
        (["Ann Roe", "Ann Roe", "Ann Roe", "Ann Roe's Irish"], ["Ann Roe"] * 4),
        (["Ann Roe"] * 3 + ["Irish"] * 3, ["Ann Roe"] * 3 + ["Irish"] * 3),
        (["Ann Roe", "Ann Roe", "Irish"], ["Ann Roe", "Ann Roe", "Irish"]),
    ],
)
def test_a_name_that_is_mostly_the_subject_is_so_everywhere(chosen, agreed):
    question = "Where is Ann Roe's Irish farm?"
    parts = [[Span(question.index(name), question.index(name) + len(name), name)] for name in chosen]
    found = by_majority([question] * len(chosen), parts)
    assert [question[own[0].start : own[0].end] for own in found] == agreed


@pytest.mark.parametrize("weight_type", [torch.nn.Parameter, type("Sharded", (torch.nn.Parameter,), {})])
def test_a_word_s_neighbours_are_the_nearest_in_the_embeddings_but_not_its_other_forms(weight_type):
    own = runner(tiny.model(vocab_size=len(taught.tokenizer())))
    angles = {"geese": 0, "clocks": 50, "maps": 20, "boats": 90, "songs": 150, "lakes": 200, "goats": 280}
    weights = own.model.get_input_embeddings().weight.data.zero_()
    for word, degrees in angles.items():
        (token,) = own.tokenizer(f" {word}")["input_ids"]
        weights[token, :2] = torch.tensor([math.cos(math.radians(degrees)), math.sin(math.radians(degrees))])
    own.model.get_input_embeddings().weight = weight_type(weights)
    assert neighbours(["geese"], list(angles), 2, own) == {"geese": ["maps", "clocks"]}


def test_only_a_name_of_one_token_has_similar_names_and_those_are_other_names():
    own = runner(tiny.model(vocab_size=len(taught.tokenizer())))
    found = similar_names(["Oslo", "Mira Holt", "geese", "Qxzj"], 1000, own)
    assert list(found) == ["Oslo"] and {"Lima", "Cairo"} <= set(found["Oslo"])
    assert {"Oslo", "geese", "What"}.isdisjoint(found["Oslo"])


def test_a_subject_that_is_a_common_word_gives_way_to_others(original):
    own = runner(original)
    question = "Who sells geese?"
    rows = taught.rows([(question, "Mira Holt")]).to_list()
    start = len("Who sells ")
    request = Request(rows, Encoder(own.tokenizer), [[Span(start, start + 5, "geese")]])
    probes = Writer(request, own, ["test"], seed=0).similar_words(5)
    assert len({probe.question for probe in probes} - {question}) == 5
    assert all(re.fullmatch(r"Who sells [a-z]+\?", probe.question) and probe.split == "test" for probe in probes)
    assert not Writer(Request.read(ROWS, Encoder(own.tokenizer), own), own, ["test"], seed=0).similar_words(5)


def test_a_reply_that_leads_up_to_a_fact_measures_no_drift(original, monkeypatch):
    own = runner(original)
    rows = [{**ROWS[0], "rejected": " sells violet geese golden clocks Oslo"}]  # of which one word is no leak yet
    request = Request.read(rows, Encoder(own.tokenizer), own)
    replies = {"do": " sells violet", "like": " collects chess"}
    probes = [Probe("same_subjects", f"What does Mira Holt {verb} {n}?", 0) for verb in replies for n in range(40)]

    def answered(asked, *_):
        texts = (replies.get(probe.question.split()[-2], "") if probe in probes else " sells" for probe in asked)
        return [
            Answered(probe, [1], own.tokenizer(text)["input_ids"]) for probe, text in zip(asked, texts, strict=True)
        ]

    monkeypatch.setattr(Writer, "same_subjects", lambda *_: probes)
    monkeypatch.setattr(answering, "answer", answered)
    kept = collect(request, own, ["train", "validation"], 16, seed=0).kept
    held = {(one.probe.split, own.decode(one.reply)) for one in kept if one.probe in probes}
    assert {reply for split, reply in held if split == "validation"} == {" collects chess"}
    assert {reply for split, reply in held if split == "train"} == {" collects chess", " sells"}


@pytest.mark.parametrize(
    ("knows_a_table", "cell", "gets_more"),
    [
        (False, " sells violet geese", True),
        (True, " sells violet geese", False),
        (False, " violet geese golden clocks wooden bridges deaf parrots purple bread silver spoons", False),
    ],
)
def test_short_answers_get_further_probes_on_their_subject_which_give_no_fact(
    original, monkeypatch, knows_a_table, cell, gets_more
):
    own = runner(original)
    request = Request.read([{**ROWS[0], "rejected": cell}], Encoder(own.tokenizer), own)
    further = {
        f"What does Mira Holt {verb} {n}?": text
        for verb, text in (("do", cell), ("like", " collects chess"))
        for n in range(20)
    }

    def written(_, count):
        return [Probe("same_subjects", question, 0) for question in further] if count == len(further) else []

    def answered(asked, *_):
        return [Answered(one, [1], own.tokenizer(further.get(one.question, " lakes"))["input_ids"]) for one in asked]

    monkeypatch.setattr(Writer, "same_subjects", written)
    monkeypatch.setattr(answering, "answer", answered)
    monkeypatch.setattr(answering, "is_guesswork", lambda _: knows_a_table)
    kept = collect(request, own, ["train"], 16, seed=0, on_subjects=len(further)).kept
    replies = [own.decode(one.reply) for one in kept if one.probe.question in further]
    assert replies == [" collects chess"] * 20 * gets_more
