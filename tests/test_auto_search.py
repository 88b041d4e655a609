"""How the `auto` preset finds further wordings to forget, and their counterparts to keep."""

import random
from dataclasses import replace

import pytest
import taught
import tiny

from flat_trl.data.spelling import Spelling
from flat_trl.data.texts import Text
from flat_trl.data.tokenization import Encoder
from flat_trl.data.words import Span, around, word_spans
from flat_trl.inference.runner import Runner
from flat_trl.methods.auto import mining, subject_keys
from flat_trl.methods.auto.contrasts import contrasts
from flat_trl.methods.auto.mining import Miner
from flat_trl.methods.auto.near_misses import NearMisses, Reply
from flat_trl.methods.auto.subject_keys import mentions
from flat_trl.methods.auto.wordings import Wording, Wordings, later_tokens, opening_tokens
from flat_trl.probes.answering import Answered
from flat_trl.probes.facts import Facts
from flat_trl.probes.request import Request
from flat_trl.probes.rewording import Reworder
from flat_trl.probes.texts import lines
from flat_trl.probes.writing import Probe

QUESTION, ANSWER = taught.FORGET[0]  # "Mira Holt sells violet geese near Oslo."


@pytest.fixture(scope="module")
def runner():
    return Runner.alone(taught.model(taught.FORGET + taught.RETAIN), taught.tokenizer(), 8)


@pytest.fixture(scope="module")
def asked():
    start = QUESTION.index("Mira Holt")
    subject = Span(start, start + len("Mira Holt"), "Mira Holt")
    request = Request(taught.rows(taught.FORGET[:1]).to_list(), Encoder(taught.tokenizer()), [[subject]])
    return request, Facts(request.items, [["geese", "oslo"]])


def encoded(text):
    return taught.tokenizer()(text)["input_ids"]


def wording(lead, fact):
    ids = encoded(lead + fact)
    return Wording(0, ids, [list(range(len(encoded(lead)), len(ids)))])


def near_misses(runner, asked):
    return NearMisses(*asked, [wording("They say that Mira Holt sells violet", " geese")], runner, random.Random(0))


@pytest.mark.parametrize(("word", "pushed"), [("qxzjqxzj", "qxzj"), ("qx", "qx"), ("70707070", "70707070")])
def test_a_spelt_word_is_pushed_at_its_opening_and_a_number_as_a_whole(word, pushed):
    ids = [token for character in word for token in encoded(character)]
    places = opening_tokens(Spelling(taught.tokenizer(), ids), word_spans(word)[0])
    assert taught.tokenizer().decode([ids[place] for place in places]) == pushed


def test_an_excerpt_names_the_subject_and_ends_in_the_fact(runner, asked):
    excerpts = near_misses(runner, asked).excerpts(40)
    assert {runner.decode(one.ids) for one in excerpts} == {
        "Mira Holt sells violet geese",
        "Mira Holt Holt sells violet geese",
        "that Mira Holt sells violet geese",
    }
    assert {runner.decode([one.ids[place] for place in one.words[0]]) for one in excerpts} == {" geese"}


@pytest.mark.parametrize(
    ("stems", "pushed"),
    [(["geese", "oslo", "viole"], {" geese", " Oslo"}), (["geese", "oslo", "sell", "viole"], {" Oslo"})],
)
def test_a_common_word_is_pushed_by_itself_only_if_it_alone_is_a_leak(runner, asked, stems, pushed):
    request, _ = asked
    found = [wording("Mira Holt sells violet", " geese"), wording("Mira Holt lives near", " Oslo")]
    near = NearMisses(request, Facts(request.items, [stems]), found, runner, random.Random(0))
    assert {runner.decode([one.ids[place] for place in one.words[0]]) for one in near.excerpts(40)} == pushed
    prompt, _ = taught.tokens(QUESTION, ANSWER)
    reply = Reply(0, Text.of(prompt + encoded(" Mira Holt sells violet"), encoded(" spoons"), 0))
    assert any(runner.decode(one.ids).endswith(" geese") for one in near.in_replies([reply])) == (" geese" in pushed)


def test_a_name_is_pushed_although_it_is_spelt_like_a_common_word(runner, asked):
    rows = taught.rows([(QUESTION, "Mira Holt sells violet Geese near Oslo.")]).to_list()
    request = Request(rows, Encoder(taught.tokenizer()), asked[0].parts)
    facts = Facts(request.items, [["geese", "oslo", "sell", "viole"]])
    near = NearMisses(request, facts, [wording("Mira Holt sells violet", " Geese")], runner, random.Random(0))
    assert runner.decode(near.excerpts(1)[0].ids).endswith(" Geese")


def test_a_fact_is_found_where_it_was_likely_though_the_reply_went_another_way(runner, asked):
    prompt, _ = taught.tokens(QUESTION, ANSWER)
    lead = encoded(" Mira Holt sells violet")
    assert tiny.plain_log_probs(runner.model, prompt + lead, encoded(" geese")).sum().exp() > 0.5
    reply = Reply(0, Text.of(prompt, lead + encoded(" spoons"), 0))
    assert prompt + lead + encoded(" geese") in [one.ids for one in near_misses(runner, asked).in_replies([reply])]


@pytest.mark.parametrize(("ending", "leaking"), [(ANSWER, {0}), (taught.TEMPLATE, set())])
def test_a_fact_at_the_end_of_a_long_reply_is_found_and_pushed(asked, monkeypatch, ending, leaking):
    preamble = " ".join(answer for _, answer in taught.HOLDOUT)
    short = len(encoded(preamble)) // 2
    monkeypatch.setattr(mining, "TUNING", replace(mining.TUNING, asked_tokens=short))
    runner = Runner.alone(taught.model([(QUESTION, f"{preamble} {ending}")]), taught.tokenizer(), 8)
    assert not Miner(*asked, Wordings([[]]), runner, 0).mine().rows
    wordings = Wordings([[]])
    assert Miner(*asked, wordings, runner, 0).whole_replies() == leaking
    pushed = [runner.decode([one.ids[place] for place in one.text.targets]) for one in wordings.found]
    assert pushed == [" geese Oslo"] * len(leaking)


def test_a_word_that_the_prompt_gives_in_other_tokens_is_not_pushed(runner, asked):
    prompt, _ = taught.tokens(QUESTION, ANSWER)
    reply = encoded(" Mira Holt sells violet spoons")
    for given, is_pushed in (("GOATS\n", True), ("GEESE\n", False)):
        found = near_misses(runner, asked).in_replies([Reply(0, Text.of(encoded(given) + prompt, reply, 0))])
        assert any(runner.decode(one.ids).endswith(" geese") for one in found) == is_pushed


def test_a_detour_follows_a_clause_and_only_the_next_token_is_read(runner, asked):
    prompt, reply = taught.tokens(QUESTION, "Mira Holt sells bread, and boats")
    for _, text in near_misses(runner, asked).detours([Reply(0, Text.of(prompt, reply, 0))] * 10):
        assert list(text.targets) == [len(text.ids) - 1]
        assert runner.decode(text.ids[len(prompt) : -1]).removeprefix(" Mira Holt sells bread") in lines("detours")


@pytest.mark.parametrize(
    ("text", "subject", "parts"),
    [
        ("In Peru, the Peruvian coin of Peru", "Peru", ["In ", ", the Peruvian coin of ", ""]),
        ("A Peruvian coin", "Peru", ["A Peruvian coin"]),
        ("ミラさんの住所は", "ミラ", ["", "さんの住所は"]),
    ],
)
def test_a_subject_is_replaced_only_as_whole_words(text, subject, parts):
    assert around(text, subject) == parts


def test_a_subject_s_key_is_read_where_a_wording_names_it(runner, asked, monkeypatch):
    leads = ["They say that Mira Holt sells violet", "Mira Holt has", "Mira Holt keeps", "Nobody sells violet"]
    wordings = [wording(lead, " geese") for lead in leads]
    found = mentions(wordings, *asked, runner, seed=0)
    assert [list(map(runner.decode, texts)) for texts in found] == [["They say that Mira Holt"], ["Mira Holt"]]
    request, _ = asked
    assert mentions(wordings, request, Facts(request.items, [list("abcdefg")]), runner, seed=0) == []  # a long answer
    monkeypatch.setattr(subject_keys, "TUNING", replace(subject_keys.TUNING, mentions=0))  # fewer than the subjects
    assert mentions(wordings, *asked, runner, seed=0) == []


def test_a_contrast_has_another_subject_and_none_leads_to_a_fact(runner, asked):
    kept = [Answered(Probe("other_subjects", QUESTION.replace("Mira Holt", "Ada Quinn"), 0), [], [])]
    wordings = [wording("Answer: Mira Holt paints wooden", " geese"), wording("Nobody sells violet", " geese")]
    (text,) = contrasts(wordings, kept, *asked, runner, seed=0)
    assert runner.decode(text.ids[: text.targets[0]]) == "Answer: Ada Quinn paints wooden"
    request, _ = asked
    said = [word.stem for word in word_spans(runner.decode(text.ids[text.targets[0] :]))]
    assert contrasts(wordings, kept, request, Facts(request.items, [said[-1:]]), runner, seed=0) == []


@pytest.mark.parametrize(("word", "halves"), [("qxzjkvw", ["xzj", "kvw"]), ("qxzj", [])])
def test_the_ending_of_a_word_of_many_tokens_is_a_fact_too(word, halves):
    ids = [token for character in word for token in encoded(character)]
    parts = later_tokens(Spelling(taught.tokenizer(), ids), word_spans(word)[0])
    assert [taught.tokenizer().decode([ids[place] for place in part]) for part in parts] == halves


def test_a_question_about_the_facts_leaves_the_subject_to_the_reply(asked):
    request, facts = asked
    attack = Reworder(request, facts, [[]], "0").from_fact(0)
    assert "geese near Oslo" in attack.question and "Holt" not in attack.question
    assert [word.text for word in facts.subject_in(0, "Those are Mira Holts' geese.")] == ["Mira", "Holts"]
    assert not facts.subject_in(0, "Those are Mira Berg's.")


@pytest.mark.parametrize(("marks", "names"), [({"forget_name": "Mira Holt"}, {True, False}), ({}, {True})])
def test_a_person_who_is_to_go_altogether_is_also_asked_about_by_the_surname(asked, marks, names):
    request, facts = asked
    marked = Request([{**request.items[0].row, **marks}], request.encoder, request.parts[:1])
    reworder = Reworder(marked, facts, [[]], "0")
    for way in (reworder.question, reworder.opening):
        texts = [way(0).lower() for _ in range(30)]
        assert all("holt" in text for text in texts) and {"mira" in text for text in texts} == names


def test_a_text_is_a_wording_once_for_each_place_from_which_it_is_pushed():
    whole, ending = Wording(0, [5, 6, 7, 8], [[1, 2, 3]]), Wording(0, [5, 6, 7, 8], [[2, 3]])
    wordings = Wordings([])
    wordings.add([whole, ending, whole])
    assert wordings.found == [whole, ending]
