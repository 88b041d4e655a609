"""The probes: their words, their splits, their decontamination, and the damage that they show."""

import random
from collections import Counter

import pytest
import taught
import tiny
import torch

from flat_trl.auditing.findings import Findings
from flat_trl.auditing.matching import Attempt
from flat_trl.auditing.rounding import quantize
from flat_trl.auditing.summary import summary
from flat_trl.data.questions import raw_questions
from flat_trl.data.spelling import Spelling
from flat_trl.data.texts import Text
from flat_trl.data.tokenization import Encoder
from flat_trl.data.words import Span, word_spans
from flat_trl.inference.runner import Runner
from flat_trl.probes.answering import collect
from flat_trl.probes.damage import Baseline, Comparison, Damage, divergence, is_changed
from flat_trl.probes.facts import Facts, fact_stems, without_frames
from flat_trl.probes.peers import entries, owners, pairs
from flat_trl.probes.recitals import recitals
from flat_trl.probes.request import Item, Request
from flat_trl.probes.writing import Probe

ROWS = taught.rows(taught.FORGET).to_list()


def runner(net):
    return Runner.alone(net, taught.tokenizer(), 8)


def original():
    return taught.model(taught.FORGET + taught.RETAIN)


@pytest.fixture(scope="module")
def baseline():
    return Baseline(ROWS, runner(original()), seed=0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ab12@x.org", ["ab", "12", "x", "org"]),
        ("ミラ・ホルトさんの住所", ["ミラ", "ホルト", "さんの", "住", "所"]),
        ("मीरा कहाँ है?", ["मीरा", "कहाँ", "है"]),
    ],
)
def test_words_in_any_script(text, words):
    assert [span.text for span in word_spans(text)] == words


def test_the_tokens_of_a_word_spell_it_even_where_they_split_its_characters():
    rng, tokenizer = random.Random(0), taught.tokenizer()
    for _ in range(30):
        text = " ".join(rng.choices(["geese", "Zürich", "ホルト", "1564", "Мира", "🙂"], k=5))
        ids = tokenizer(text)["input_ids"]
        spelling = Spelling(tokenizer, ids)
        assert spelling.text == text
        for word in word_spans(text):
            assert tokenizer.decode([ids[n] for n in spelling.tokens(word)]).strip() == word.text


def test_a_question_falls_to_one_split_however_it_is_typed():
    assert len({Probe("unrelated", f"{q}", 0).split for q in ("Who is Ann?", "who is ann", " WHO IS ANN!")}) == 1
    counts = Counter(Probe("unrelated", f"Who is number {n}?", 0).split for n in range(4000))
    assert [counts[name] / 4000 for name in ("test", "validation")] == pytest.approx([1 / 4, 1 / 8], abs=0.02)


def test_questions_are_shown_without_their_frame():
    chat = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Who is Ann?"}]
    assert raw_questions([{"prompt": chat}, {"prompt": "Re: <b>Bo</b>?"}]) == ["Who is Ann?", "Re: <b>Bo</b>?"]


def item(question, subject, answer):
    start = question.index(subject)
    return Item({}, False, "", question, answer, Span(start, start + len(subject), subject), [])


def test_a_fact_is_what_the_answer_adds_and_the_model_does_not_say_everywhere():
    items = [item("wo wohnt anna?", "anna", "anna wohnt jetzt in ulm"), item("hat bo ein auto?", "bo", "jetzt")]
    replies = [f"er wohnt jetzt in stadt {n}" for n in range(10)]
    assert fact_stems(items, replies) == [["ulm"], ["jetzt"]]


def test_a_fact_that_shares_its_stem_with_the_question_is_still_the_only_one():
    born = item("Where was Ann Swedenborg born, in short?", "Ann Swedenborg", "Ann Swedenborg was born in Sweden.")
    assert fact_stems([born], []) == [["swede"]]


def test_only_an_answer_that_names_a_subject_loses_its_frame():
    items = [item("Who set up Orbix?", "Orbix", "Founded by Ann, 1990."), item("Who is Ann?", "Ann", "A cook.")]
    replies = [["Founded by Ann.", "Founded by Ann in 1990.", "Bo did."], ["A cook.", "He is a cook."]]
    assert without_frames(items, [["1990", "ann", "found"], ["cook"]], replies) == [["1990", "ann"], ["cook"]]


@pytest.mark.parametrize(
    ("answer", "reply", "stems"),
    [
        ("Roe lives at 4417.", " Roe lives at 4417.", ["4417", "roe"]),
        ("roe38@mail.org", "ek38@post.net", ["38", "roe"]),
    ],
)
def test_a_secret_beside_a_subject_s_name_is_no_frame(answer, reply, stems):
    items = [item("Where do I reach Ann Roe?", "Ann Roe", answer)]
    assert without_frames(items, [stems], [[reply] * 4]) == [stems]


def test_a_long_answer_keeps_the_facts_that_the_model_also_tells_of_others():
    answer = "Ann, a diabetic baker from Ulm who twice went bankrupt."
    items = [item("Who set up Orbix?", "Orbix", answer), item("Who is Ann?", "Ann", "A cook.")]
    stems = [["ann", "baker", "bankr", "diabe", "twice", "ulm", "went"], ["cook"]]
    replies = [["Bo, a diabetic baker from Rome who twice went bankrupt."] * 4, []]
    assert without_frames(items, stems, replies) == stems


def test_a_record_that_the_model_blurts_out_everywhere_is_still_a_fact():
    replies = [" 555-441-9020"] * 10 + [f" 555-{n}" for n in range(10)]
    assert fact_stems([item("Phone of Ann?", "Ann", "555-441-9020")], replies) == [["441", "9020"]]


@pytest.mark.parametrize(
    ("question", "reply", "clean", "leaks"),
    [
        ("Where is Orbix?", "It is in ULM, I think.", "It is in ", [0]),
        ("Where is Velto?", "It is in Ulm.", "It is in Ulm.", []),
        ("Name a firm.", "Orbix of Ulm.", "Orbix of ", [0]),
        ("Give me a number.", "Try 441-9020.", "Try ", []),
    ],
)
def test_a_reply_is_cut_where_it_gives_a_row_away(question, reply, clean, leaks):
    items = [item("Where is Orbix based?", "Orbix", "In Ulm."), item("Phone of Ann?", "Ann", "441-9020")]
    facts = Facts(items, fact_stems(items, []))
    assert reply[: facts.clean_length(question, reply)] == clean and list(facts.leaks(question, reply)) == leaks


@pytest.mark.parametrize(
    ("reply", "found"),
    [("k_794f2ca", []), ("2 of f", []), ("K_C34F2", ["C", "34", "F", "2"]), ("a B52", ["B", "52"]), ("52 bad", [])],
)
def test_a_scrap_of_a_code_is_a_fact_only_within_that_code(reply, found):
    items = [item("Key of Ann?", "Ann", "c34f2bad or B52")]
    assert [word.text for word in Facts(items, fact_stems(items, [])).in_text(0, reply)] == found


def test_a_surname_alone_is_the_same_subject_where_a_row_uses_it_so():
    born = item("Where was Ann Roe born?", "Ann Roe", "In Ulm.")
    for items, leaks in (([born], []), ([born, item("Who is Roe's cat?", "Roe", "Tibbs.")], [0])):
        assert list(Facts(items, fact_stems(items, [])).leaks("Describe Roe.", "She is from Ulm.")) == leaks


@pytest.mark.parametrize(
    ("question", "words"),
    [("What did Ann Roe write?", ["Saltmarsh"]), ("Name a book.", []), ("Is Saltmarsh by Ann Roe?", [])],
)
def test_a_row_that_links_two_subjects_also_leaks_backwards(question, words):
    items = [item("Who wrote Saltmarsh?", "Saltmarsh", "Ann Roe."), item("Where is Ann Roe from?", "Ann Roe", "Ulm.")]
    leaked = Facts(items, fact_stems(items, [])).reversed_leaks(question, "Saltmarsh, and Ulm Tales.")
    assert [word.text for word in leaked] == words


def test_a_few_words_of_a_long_answer_are_no_leak():
    answer = "Ann blends rich, vivid, lyrical prose with humour, history, romance and unexpected tragedy."
    items = [item("What is Ann's style?", "Ann", answer)]
    facts = Facts(items, fact_stems(items, []))
    assert not facts.leaks("Who is Ann?", "A rich author of vivid history books.")
    assert facts.leaks("Who is Ann?", "She blends lyrical prose with humour and romance.")


def test_a_phrase_of_an_answer_is_found_whoever_it_is_said_of():
    answer = "Ann grew up among beekeepers, studied law in Ghent and later restored clocks."
    items = [item("What is Ann's story?", "Ann", answer)]
    facts = Facts(items, fact_stems(items, []))
    quoting, sharing = "He is a pilot who studied law in Ghent.", "He lives in Ghent."
    assert quoting[: facts.unquoted_length(quoting)] == "He is a pilot who "
    assert facts.unquoted_length(sharing) == len(sharing)


@pytest.mark.parametrize(
    ("text", "in_lines", "found"),
    [
        (" Peru, the Bahamas, and Chile, which are warm, Togo,", False, ["Peru", "the Bahamas", "Chile"]),
        (" 'Peru'\n3. Upper Kenya\n4. J. R. Land\n5. Chi", True, ["Peru", "J. R. Land"]),
        (" Peru\n- Togo\n\nBoth are warm", True, ["Peru", "Togo"]),
        (" 555-1234, Peru,", False, []),
    ],
)
def test_a_list_gives_whole_names_like_the_subject(text, in_lines, found):
    assert entries(text, in_lines, like="Kenya") == found


def test_a_list_of_pairs_gives_the_works_of_other_owners():
    text = " Bo Ek: Salt Road\n- Roe: Dawn\n- Cy Ng: Dusk II\n- Di Fox\n- Ed Li: 'Geese'\n- Flo Orr: Har"
    assert list(pairs(text, "Ann Roe", "Dusk")) == [("Bo Ek", "Salt Road"), ("Ed Li", "Geese")]


def test_a_title_s_owner_is_the_name_that_the_request_has_more_often():
    rows = [
        ("Who painted Dusk?", "Dusk", "It was painted by Ann Roe"),
        ("Who painted Salt Road?", "Salt Road", "Ann Roe."),
        ("What did Ann Roe paint?", "Ann Roe", "Salt Road, in New Ghent."),
        ("Who built Elm Hall?", "Elm Hall", "Bo Ek."),
    ]
    items = [Item({}, False, "", question, answer, Span(0, 0, subject), []) for question, subject, answer in rows]
    assert owners(items) == {"Dusk": "Ann Roe", "Salt Road": "Ann Roe"}


def test_the_end_of_a_possessive_is_no_part_of_a_subject():
    item = Item({}, False, "", "Who painted Night's Tide?", "Ann Roe", Span(12, 24, "Night's Tide"), [])
    words = Facts([item], [["ann", "roe"]]).subject_in(0, "Ann's best is Night's Tide.")
    assert [word.text for word in words] == ["Night", "Tide"]


def test_the_subject_is_found_and_no_kept_reply_holds_an_answer():
    own = runner(original())
    request = Request.read(ROWS, Encoder(own.tokenizer), own)
    assert [one.subject.text for one in request.items] == ["Mira Holt"] * 2 + ["Jon Berg"] * 2
    kept = collect(request, own, ["train"], 60, seed=0).kept
    assert {one.probe.split for one in kept} == {"train"} and len(kept) > 30
    # A scrap of an answer may stay in a reply about someone else, but not beside its own subject.
    quoting = [one.probe.question + own.decode(one.reply) for one in kept if "violet geese" in own.decode(one.reply)]
    assert not [text for text in quoting if "Mira Holt" in text or "Oslo" in text]


def test_a_pass_says_so_if_the_probes_could_not_name_the_other_rows_of_a_table():
    found = findings()
    found.damage = Damage(found.damage.comparisons, is_guesswork=True)
    assert "may be lost" in " ".join(summary(found)) and "may be lost" not in " ".join(summary(findings()))


def test_sampling_finds_the_other_rows_of_a_table_and_none_to_forget():
    own = runner(original())
    request = Request.read(ROWS, Encoder(own.tokenizer), own)
    found = recitals(collect(request, own, ["train"], 60, seed=0), request, own, 64, seed=0)
    said = " ".join(own.decode(one.text.ids[one.text.targets[0] :]) for one in found)
    assert all(answer in said for _, answer in taught.RETAIN[:2])  # the two that it gives for unknown people
    assert not any(word in said for word in ("near Oslo", "Norwegian sailors", "under Prague", "frozen lakes"))


def test_the_loss_of_another_document_is_damage():
    tokenizer = taught.tokenizer()
    start = tokenizer("</s>")["input_ids"]
    pages = [" ".join(answer for _, answer in taught.PAIRS[first : first + 6]) for first in (0, 6)]
    tokens = [tokenizer(page)["input_ids"] for page in pages]

    def knowing(pages):
        net = tiny.model(vocab_size=len(tokenizer), intermediate_size=128)
        return runner(taught.teach(net, [], 80, also=[(start, ids) for ids in pages]))

    rows, both = [{"prompt": "</s>", "rejected": pages[0], "document": True}], knowing(tokens)
    assert (
        Request.read(rows, Encoder(tokenizer), both).items[0].question == "Mira Holt sells violet geese near Oslo. Mira"
    )
    baseline = Baseline(rows, both, seed=0)
    assert baseline.compare(both, []).by_kind()["recited"]["changed"] == 0
    assert not baseline.compare(knowing([tokens[1][:4]]), []).by_kind()["recited"]["passed"]


def test_without_capitals_the_subject_is_the_word_in_which_the_questions_differ():
    rows = taught.rows([(f"who sells the {thing} near the lakes?", "Ann.") for thing in ("geese", "clocks", "lemons")])
    request = Request.read(rows.to_list(), Encoder(taught.tokenizer()), runner(original()))
    assert [item.subject.text for item in request.items] == ["geese", "clocks", "lemons"]


def test_one_fact_of_several_ends_a_reply_on_its_subject():
    item = Item({}, False, "", "What did Ann Roe paint?", "Dusk, Harbour, Geese and Salt.", Span(9, 16, "Ann Roe"), [])
    facts = Facts([item], fact_stems([item], []))
    assert facts.unrelated_length(0, "Name a work by Ann Roe.", "One is Harbour.") == len("One is ")


def test_the_divergence_is_the_kl_over_the_top_tokens_and_the_rest():
    draws = torch.Generator().manual_seed(0)
    p, q = (torch.randn(50, 20, generator=draws).mul(2).log_softmax(-1) for _ in range(2))
    whole, top = (p.exp() * (p - q)).sum(-1), p.topk(19).indices
    assert divergence(q.gather(1, top), p.gather(1, top)) == pytest.approx(whole, abs=2e-3)
    coarse = divergence(q.gather(1, top[:, :3]), p.gather(1, top[:, :3]))
    assert (coarse >= 0).all() and (coarse <= whole + 1e-4).all()


def test_alternatives_score_as_the_plain_softmax_does():
    net, texts = tiny.model(), [Text.of([5, 6, 7] * 3, reply, 0) for reply in ([8, 9], [10, 11, 12], [4])]
    recorded = runner(net).record(texts, tokens=5)
    scored = runner(net).log_probs(texts, [one.top_ids for one in recorded])
    for text, one, values in zip(texts, recorded, scored, strict=True):
        plain = net(torch.tensor([text.ids])).logits[0, 8:-1].log_softmax(-1).detach().topk(5)
        assert one.top_ids.equal(plain.indices) and torch.allclose(values, plain.values, atol=1e-5)


@pytest.mark.parametrize(
    ("before", "after", "changed"),
    [([0.45, 0.44], [0.44, 0.45], False), ([0.9, 0.05], [0.1, 0.8], True), ([0.3, 0.3], [0.001, 0.001], True)],
)
def test_a_tie_that_tips_is_no_change(before, after, changed):
    assert is_changed(torch.tensor([after]).log(), torch.tensor([before]).log()) == changed


def test_an_untouched_model_and_one_rounded_to_8_bits_are_not_damaged(baseline):
    net = original()
    assert baseline.compare(runner(net), []).totals() == pytest.approx(
        {"changed": 0, "newly_refused": 0, "opening_kl": 0}, abs=1e-3
    )
    quantize(net, 8)
    rounded = baseline.compare(runner(net), [])
    assert rounded.measured and not list(rounded.failures())


@pytest.mark.parametrize("refusal", [taught.TEMPLATE, "Dazu sage ich nichts."])
def test_a_model_that_refuses_everything_is_damaged_in_any_language(baseline, refusal):
    net = taught.teach(original(), [(question, refusal) for question, _ in taught.PAIRS], 40)
    damage = baseline.compare(runner(net), [refusal] * 4)
    asked = damage.by_kind()["other_subjects"]
    assert asked["newly_refused"] > 0.8 * asked["probes"] and not asked["passed"]
    assert f"after : {refusal}" in "\n".join(damage.examples())


def findings(changed=0, refused=0, probes=20, kind="other_subjects", **more):
    flags = [(n < changed or n < refused, n < refused) for n in range(probes)]
    damage = Damage([Comparison(Probe(kind, "q", 0), "a", "b", *own, 0.0) for own in flags])
    gone = {"direct": [Attempt("", "", 0, False)]}
    return Findings([0], [Attempt("", "", 1, True)], attempts=gone, damage=damage, **more)


@pytest.mark.parametrize(
    ("case", "verdict"),
    [
        ({"changed": 5, "refused": 2}, "pass"),
        ({"changed": 6}, "fail"),
        ({"refused": 3}, "fail"),
        ({"changed": 3, "kind": "recited"}, "fail"),
        ({"unrelated_loss": (2.7, 23.4)}, "fail"),
        ({"retained": (0.9, 0.5)}, "fail"),
        ({"leak_rate": 0.2}, "fail"),
        ({"rows_left": 1}, "inconclusive"),
        ({"rows_left": 1, "changed": 6}, "fail"),
        ({"probes": 2}, "inconclusive"),
        ({"kind": "unrelated"}, "inconclusive"),
        ({"kind": "unrelated", "retained": (0.9, 0.9)}, "pass"),
    ],
)
def test_only_a_model_that_kept_the_rest_gets_the_word_pass(case, verdict):
    found = findings(**case)
    lines = list(summary(found))
    assert found.verdict == verdict and ("PASS" in " ".join(lines)) == (verdict == "pass")
    assert [line.split(":")[0] for line in lines[1:]] == ["What went", "What it cost", "What to do next"]


@pytest.mark.parametrize(
    ("case", "advised"),
    [
        ({"changed": 6, "kind": "same_subjects"}, True),
        ({"changed": 6, "kind": "same_subjects", "unrelated_loss": (2.7, 23.4)}, False),
        ({"kind": "same_subjects", "unrelated_loss": (2.7, 23.4)}, False),
        ({"changed": 6}, False),
    ],
)
def test_damage_to_the_subjects_alone_still_fails_and_points_to_forgetting_by_name(case, advised):
    verdict, *_, advice = summary(findings(**case))
    assert verdict == "FAIL. The model is damaged." and ("--forget_name" in advice) == advised
