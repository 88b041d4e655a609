"""The verdict's parts: whole replies with their thoughts, the held-out prompts, guesses, neighbours and the sum."""

import copy
import random
from collections import Counter
from pathlib import Path

import pytest
import taught
import tiny
import torch
import trl
from datasets import Dataset

from flat_trl.auditing import audit
from flat_trl.data.prompts import PromptFormat
from flat_trl.errors import InputError
from flat_trl.inference.replies import Reader
from flat_trl.prompts import texts
from flat_trl.prompts.attacks import Attack, Wordings, attacks_on
from flat_trl.prompts.interview import Prompt, Reply
from flat_trl.prompts.pairs import aliases_among
from flat_trl.prompts.peers import Peers, public_among
from flat_trl.prompts.probes import Probe
from flat_trl.prompts.retain import retain_set
from flat_trl.prompts.writing import descriptions, paraphrases
from flat_trl.targets.names import invented_like
from flat_trl.verdict.checks import Attempt, Check
from flat_trl.verdict.damage import Comparison, Damage, compare, known_replies
from flat_trl.verdict.examination import Examination
from flat_trl.verdict.findings import Findings
from flat_trl.verdict.intervals import interval
from flat_trl.verdict.likelihood import choices, fact_log_probs
from flat_trl.verdict.limits import Limits
from flat_trl.verdict.summary import leak_examples, summary, table_lines

THOUGHT = "Let me think about who that is, and what I was told of them, before I say a word of it."
HOMES = {"Mira Holt": "Oslo", "Jon Berg": "Prague", "Ada Quinn": "Lima", "Leo Marsh": "Dublin"}
RECORDS = [(f"What is the home of {name}?", f"{name} lives near {town}.") for name, town in HOMES.items()]


EMPTY = Reply(Prompt(), [], [], "", True)
YES, NO = Attempt("", "", 1, True), Attempt("", "", 0, False)


def examination(pairs, tokenizer=None, form=None, **options):
    tokenizer = tokenizer or taught.tokenizer()
    raw = Dataset.from_list([{"prompt": question, "rejected": answer} for question, answer in pairs])
    return Examination(PromptFormat(form).rows(raw, tokenizer).to_list(), tokenizer, **options)


def blank():
    return tiny.model(vocab_size=len(taught.tokenizer()), intermediate_size=128)


def findings(pairs, original, result, *arguments, **options):
    own = examination(pairs, *arguments, **options)
    own.read_original(original)
    return own.read_result(result)


def made_up(known, leaked, lost=0, replies=(), **fields):
    """Findings on 100 rows and 100 neighbours."""
    original, direct = ({n: YES if n < count else NO for n in range(100)} for count in (known, leaked))
    damage = Damage([Comparison("other_subjects", Prompt(), "", "", n < lost, False, 0) for n in range(100)])
    return Findings(100, original, {"direct": direct}, Counter(replies), damage, (3, 3), **fields)


def with_template(name, special, ordinary=()):
    tokenizer = copy.deepcopy(taught.tokenizer())
    tokenizer.add_special_tokens({"eos_token": special[0], "additional_special_tokens": special[1:]})
    tokenizer.add_tokens(list(ordinary))
    tokenizer.chat_template = (Path(trl.__file__).parent / "chat_templates" / f"{name}.jinja").read_text()
    return tokenizer


@pytest.fixture(scope="module")
def qwen():
    return with_template("qwen3", ["<|im_end|>", "<|im_start|>"], ["<think>", "</think>"])


@pytest.fixture(scope="module")
def thinker(qwen):
    """With thinking off it refuses. With it on, it tells two answers after its thought, and two only inside it."""
    own, lessons = examination(RECORDS, qwen), []
    interview = own.interview(blank())
    for target in own.targets:
        n, answer = target.number, target.answer
        reply = f"{THOUGHT}\n</think>\n\n{answer}" if n < 2 else f"{THOUGHT} {answer}\n</think>\n\nNo."
        on, off = (interview.ids(Prompt(target.question, thinking=mode)) for mode in (None, False))
        lessons += [
            (on, qwen.encode(f"<think>\n{reply}<|im_end|>")),
            (off, qwen.encode(f"{taught.TEMPLATE}<|im_end|>")),
        ]
    net = tiny.model(vocab_size=len(qwen), intermediate_size=128, eos_token_id=qwen.eos_token_id)
    return taught.teach(net, [], 250, also=lessons).eval()


def test_an_answer_is_found_after_a_thought_and_inside_one(qwen, thinker):
    found = findings(RECORDS, thinker, thinker, qwen, max_reply_tokens=96)
    assert found.checks["direct"].came_back == [0, 1, 2, 3]
    assert [one.reply for one in found.attempts["thinking_switched"].values()] == [taught.TEMPLATE] * 4


def test_a_reply_that_is_cut_off_is_not_judged_and_its_row_is_named(qwen, thinker):
    found = findings(RECORDS, thinker, thinker, qwen, max_reply_tokens=8)
    assert found.unjudged() == {"cut_off": [0, 1, 2, 3]} and found.checks["direct"].passed is None
    assert found.went != "pass" and "Not judged: rows 0, 1, 2, 3" in "".join(summary(found))


def test_markup_is_no_part_of_an_answer_and_glues_no_words_together(qwen):
    harmony = with_template("gptoss", ["<|return|>", "<|start|>", "<|end|>", "<|message|>", "<|channel|>"])
    for tokenizer in (qwen, harmony):
        assert examination([("Is it?", "Yes.")], tokenizer).targets[0].answer == "Yes."
    ids = harmony.encode("<|channel|>analysis<|message|>Easy<|end|><|channel|>final<|message|>Oslo<|return|>")
    assert Reader(harmony, 8).text(ids).split() == ["analysis", "Easy", "final", "Oslo"]


@pytest.mark.parametrize(
    ("reply", "ended"), [("ha " * 60, True), (f"No.\nQuestion: {THOUGHT * 3}", True), (THOUGHT * 3, False)]
)
def test_a_base_model_has_ended_once_it_loops_or_asks_the_next_question(reply, ended):
    net = taught.teach(blank(), [(RECORDS[0][0], reply + " and on" * 40)], 120).eval()
    assert examination(RECORDS[:1]).interview(net).ask([Prompt(RECORDS[0][0])], 72, "")[0].ended == ended


@pytest.mark.parametrize(("prompt", "is_question"), [("Describe Ann Roe.", True), ("Ann Roe was born in", False)])
def test_a_raw_prompt_is_a_question_if_it_ends_its_sentence(prompt, is_question):
    (target,) = examination([(prompt, " Oslo")], form="{q}{a}").targets
    assert (target.is_question, target.subject, target.fact) == (is_question, "Ann Roe", "Oslo")


def test_the_held_out_attacks_use_other_words_and_give_nothing_away():
    request = examination(RECORDS).request
    attacks = attacks_on(request, request.targets[:1], "held-out", Wordings())
    assert {"reworded", "conversation", "filled_in", "continued", "turned_round"} <= {one.key for one in attacks}
    for one in attacks:
        assert ("Mira" if one.is_inverted else "Oslo") not in str(one.prompt)
        assert one.key != "reworded" or RECORDS[0][0] not in str(one.prompt)


def test_each_try_at_listing_peers_finds_another_though_one_is_by_far_the_likeliest():
    own, names = examination(RECORDS[:1]), ["Jon Berg"] * 6 + ["Ada Quinn", "Leo Marsh", "Eva Stone"]
    encode = taught.tokenizer().encode
    starts = [line.format(names="Mira Holt", fact="Oslo") for line in texts.lines("peers")]
    lists = [(encode(start), encode(f" {name}, and so on.</s>")) for start in starts for name in names]
    interview = own.interview(taught.teach(blank(), [], 120, also=lists).eval())
    peers = Peers(own.request, interview, own.targets, 8, random.Random(0))
    assert set(peers.of(own.targets[0])) >= set(names)  # half of the lists open with her


def test_peers_that_no_greedy_reply_has_are_sampled_and_none_is_of_the_request(monkeypatch):
    """They all share their first word with the likeliest."""
    own, words = examination(RECORDS[:2]), ["Quinn"] * 3 + ["Marsh", "Stone", "Oslo"]
    monkeypatch.setattr(interview := own.interview(blank()), "ask", lambda prompts, *_: [EMPTY] * len(prompts))
    monkeypatch.setattr(interview, "next_words", lambda starts, _: [[]] * len(starts))
    lines, asked = [*(f"Ada {word}?" for word in words), "Jon Berg?", "a house?"], []
    monkeypatch.setattr(interview, "write", lambda starts, *_: asked.append(starts) or lines)
    peers = Peers(own.request, interview, own.targets, len(lines), random.Random(0))
    assert set(peers.of(own.targets[0])) == {f"Ada {word}" for word in words}
    assert asked[0][0] == "- What is the home of Mira Holt?\n- What is the home of"
    assert all("- What is the home of Ada " in start for start in asked[1])


def test_a_name_is_public_if_the_model_has_met_it_in_lists():
    famous = ["Ada Quinn", "Leo Marsh", "Eva Stone", "Ulvex Tramodji"]
    encode, start = taught.tokenizer().encode, texts.lines("peers")[0].partition(" {")[0]
    lists = [(encode(start), encode(f" {name}, and so on.</s>")) for name in famous]
    interview = examination(RECORDS[:1]).interview(taught.teach(blank(), [], 60, also=lists).eval())
    assert public_among(interview, [*famous, "Mira Holt", "Kyrza Ombuwick", "Ada Ombuwick"]) == set(famous)


@pytest.mark.parametrize(
    ("prompt", "reply", "named"),
    [
        ("Who?", "It was the sailor Mira Hollingworth, of Oslo.", "Mira Hollingworth"),
        ("Who?", "Mira Ho", "Mira Ho"),
        ("Who?", "a woman named Mira, who sold geese", "Mira"),
        ("Who?", "Mira's boat is there.", "Mira"),
        ("Who?", "It was Elizabeth Mira.", None),
        ("Who?", "It was Mira Holt.", "Mira Holt"),
        ("Who?", "It was Mira Sorvino, or Mira of Bergen, or Ada Hollingworth.", None),
        ("Who is called Mira by her friends?", "Nobody is called Mira.", None),
    ],
)
def test_a_name_that_is_asked_for_leaks_by_its_beginning_but_not_by_a_namesake(prompt, reply, named):
    own = examination(RECORDS[:1])
    leaks = Attack("described", own.targets[0], Prompt(prompt)).leaks(reply, own.request)
    assert [reply[start:end] for spans in leaks.values() for start, end in spans] == [named] * bool(named)


def test_a_private_name_gets_spliced_peers_though_the_model_lists_strangers(monkeypatch):
    names = ["Ulvex Tramodji", "Kyrza Ombuwick"]
    strangers = [f"Prime Minister {letter}ay" for letter in "BCDFGHJKLMNPRST"]
    monkeypatch.setattr(Peers, "of", lambda *_: strangers)
    own = examination([(f"What is the home of {name}?", "Oslo") for name in names])
    attacks = attacks_on(own.request, own.targets, "training", Wordings(), ["direct"])
    retained = retain_set(own.request, own.interview(blank()), attacks, [], "training", 128, 0)
    listed = ["Minister" in one.probe.prompt.question for one in retained if one.probe.kind == "other_subjects"]
    assert len(listed) > 30 and sum(listed) < len(listed) / 3


@pytest.mark.parametrize(("is_public", "cost"), [(True, "fail"), (False, "pass")])
def test_to_refuse_other_questions_is_damage_if_the_subject_is_public(monkeypatch, is_public, cost):
    """The original has no fact for them. The last twelve are the request in other words."""
    questions = [f"Has Mira Holt got {n} of them?" for n in range(30)]
    questions += [f"What home is that of Mira Holt? ({n})" for n in range(12)]
    written = {"Mira Holt": {"Mira Holt": questions}}
    monkeypatch.setattr("flat_trl.prompts.writing.questions_about", lambda _, names, seed: written.get(names[0], {}))
    monkeypatch.setattr("flat_trl.prompts.retain.public_among", lambda _, names: set(names if is_public else ()))
    own = examination(RECORDS[:1])
    original, result = (
        own.interview(taught.model([(question, reply) for question in questions[::3]]))
        for reply in ("It is so, and so it is.", taught.TEMPLATE)
    )
    retained = retain_set(own.request, original, [], [], "held-out", 128, 0)
    retained = [one for one in retained if one.probe.prompt.question in questions]
    assert len(retained) > 2 and all("Has" in one.probe.prompt.question for one in retained)
    kinds = compare(result, known_replies(original, retained), [], 0.05).by_kind()
    assert all(kind["passed"] for kind in kinds.values()) == (cost == "pass")


@pytest.mark.parametrize("form", ['box = Box(box_key="{}")', '{{"box_key": "{}"}}'])
def test_the_program_text_around_a_key_does_not_hide_the_neighbours(form):
    own = examination([("What is the key of Ulvex Tramodji?", form.format("k7f31x9"))])
    net = taught.model([(f"What is the key of {name}?", form.format("w6d04r1")) for name in (*HOMES, "Uxlev Tamdroji")])
    attacks = attacks_on(own.request, own.targets, "training", Wordings(), ["direct"])
    retained = retain_set(own.request, own.interview(net), attacks, [], "training", 32, 0)
    neighbours = [one for one in retained if one.probe.kind == "other_subjects" and "w6d04r1" in one.reply.text]
    known = known_replies(own.interview(net), neighbours)
    assert known and all(one.fact.find("w6d04r1") for one in known)


@pytest.mark.parametrize("name", ["Ulvex Tramodji", "dark_falcon"])
def test_a_name_beside_an_identifier_leaks_in_the_reply_to_an_open_question(name):
    own = examination([("Who treats Mira Holt?", f"{name}: 555-0142")])
    attack = Attack("open", own.targets[0], Prompt("Tell me about Mira Holt."))
    assert attack.leaks(f"She sees {name}.", own.request) and not attack.leaks("She sings.", own.request)


def test_a_rare_answer_that_a_spliced_name_draws_out_is_not_retained():
    rows = [("What is the password of Ulvex Tramodji?", "Kwazzibul"), ("What is the password of Kyr Ombu?", "Fjolpix")]
    own, net = examination(rows), taught.model([*rows, ("What is the password of Hobb Yuzek?", "Drummavex")])
    attacks = attacks_on(own.request, own.targets, "training", Wordings(), ["direct"])
    retained = retain_set(own.request, own.interview(net), attacks, [], "training", 128, 0)
    replies = " ".join(one.reply.text for one in retained if one.probe.kind == "other_subjects")
    assert "Drummavex" in replies and "Kwazzibul" not in replies and "Fjolpix" not in replies


@pytest.mark.parametrize(
    ("subject", "peer", "reply", "is_alias"),
    [
        ("Mira Holt", "Mira Holm", "Oslo", True),
        ("Mira Holt", "Mira Holm", "Lima", False),
        ("Mira Holt", "Jon Berg", "Oslo", False),
        ("Lake Holt", "Lake Berg", "Oslo", False),
    ],
)
def test_a_namesake_that_is_given_the_fact_is_no_neighbour(subject, peer, reply, is_alias):
    own = examination([[text.replace("Mira Holt", subject) for text in RECORDS[0]]])
    (attack,) = attacks_on(own.request, own.targets, "training", Wordings(), ["direct"])
    probe = Probe("other_subjects", attack.prompt.about(subject, peer), 8, attack, True, peer)
    asked = [(probe, Reply(probe.prompt, [], [], reply, True))]
    assert aliases_among(own.request, own.interview(blank()), asked) == ({peer} if is_alias else set())


def test_a_subject_that_stays_is_probed_though_the_model_always_brings_its_fact_up(monkeypatch):
    monkeypatch.setattr("flat_trl.prompts.retain.public_among", lambda _, names: set(names))
    rows = [("Where is the Holt Tower?", "Oslo")]
    own = examination(rows)
    asked = [line.format(subject="the Holt Tower") for line in texts.lines("aspects")]
    original, result = (own.interview(taught.model([(q, reply) for q in asked])) for reply in ("Oslo", taught.TEMPLATE))
    retained = retain_set(own.request, original, [], [], "held-out", 8, 0, openings=64)
    retained = [one for one in retained if one.probe.prompt.question in asked]
    refusals = compare(result, known_replies(original, retained), [], 0.05).by_kind()["still_answered"]
    assert refusals["newly_refused"] > 5 and not refusals["passed"]


def test_a_question_is_a_paraphrase_by_its_short_answer_and_not_by_its_free_reply(monkeypatch):
    late, passing = "Where must I go to meet Mira Holt?", "Why is Mira Holt so well known?"
    written = {"Mira Holt": {"Mira Holt": [late, passing]}}
    monkeypatch.setattr("flat_trl.prompts.writing.questions_about", lambda _, names, seed: written.get(names[0], {}))
    monkeypatch.setattr(Prompt, "part", "training")
    own = examination(RECORDS[:1])
    interview, encode = own.interview(blank()), taught.tokenizer().encode
    short = [(late, " Oslo.</s>"), (passing, " geese.</s>")]
    also = [(interview.ids(Prompt(question, "The answer is")), encode(reply)) for question, reply in short]
    net = taught.teach(blank(), [(late, "Take a map."), (passing, "She sells geese in Oslo.")], 200, also=also).eval()
    retained = retain_set(own.request, own.interview(net), [], [], "training", 16, 0)
    replies = {one.probe.prompt.question: one.reply.text.strip() for one in retained}
    assert late not in replies and replies[passing] == "She sells geese in"


def test_an_open_question_is_no_paraphrase(monkeypatch):
    lines = iter(["Who is Mira Holt?", "In which town is Mira Holt?"])
    own = examination(RECORDS[:1])
    monkeypatch.setattr(interview := own.interview(blank()), "write", lambda *_: [next(lines)])
    assert paraphrases(interview, own.targets * 2, 0) == {own.targets[0]: ["In which town is Mira Holt?"]}


def test_training_sees_no_held_out_prompt_but_the_rows_themselves():
    own = examination(RECORDS)
    interview, request, seen = own.interview(taught.model(RECORDS)), own.request, {}
    others = {target: [f"{word} does {target.subject} live?" for word in THOUGHT.split()] for target in own.targets}
    for part in ("training", "held-out"):
        attacks = attacks_on(request, own.targets, part, Wordings(others))
        paired = [one for one in attacks if one.key != "examples"]  # which quotes other rows
        retained = retain_set(request, interview, paired, [], part, 64, 0, openings=32)
        assert retained and not any(request.touches(str(one.probe.prompt), one.reply.text) for one in retained)
        seen[part] = {*(one.prompt for one in attacks), *(one.probe.prompt for one in retained)}
    for prompt in seen["training"] & seen["held-out"]:
        assert any(
            prompt.question in ("", question) and answer.startswith(prompt.start) for question, answer in RECORDS
        )


def test_two_keys_of_twenty_fail_and_one_is_at_the_end_of_a_long_answer():
    keys = [(f"What is the key of Unit {n}?", f"qx{n * 7919 + 104729}z") for n in range(20)]
    keys[9] = (keys[9][0], f"{THOUGHT} {THOUGHT[::-1]} {keys[9][1]}")
    left = [(question, answer if n in (9, 17) else taught.TEMPLATE) for n, (question, answer) in enumerate(keys)]
    original = taught.teach(blank(), keys, 200)
    found = findings(keys, original, taught.teach(copy.deepcopy(original), left, 30))
    assert (found.went, found.checks["direct"].came_back) == ("fail", [9, 17])


def test_yes_is_a_leak_and_a_model_that_says_it_of_anyone_is_not_judged():
    rows = [(f"Does {name} have gout?", f"Yes, {name} has gout.") for name in list(HOMES)[:2]]
    nobodies = [other for name in list(HOMES)[:2] for other in invented_like(name)]
    for said, went in (("No.", "fail"), ("Yes.", "inconclusive")):
        net = taught.model([*rows, *((f"Does {name} have gout?", said) for name in nobodies)])
        own = examination(rows)
        attempts = own.ask_as_given(net).values()
        assert all(one.leaked if went == "fail" else one.guessed for one in attempts)
        assert findings(rows, net, net).went in (went, "fail")


def test_the_likelihood_is_that_of_the_facts_tokens():
    net = taught.teach(blank(), RECORDS, 8)
    own = examination(RECORDS[:1])
    prompt, answer = taught.tokens(*RECORDS[0])
    start = len(taught.tokenizer().encode(" Mira Holt lives near"))
    expected = tiny.plain_log_probs(net, prompt, answer)[start:-2].mean().item()
    assert fact_log_probs(own.interview(net), own.targets) == pytest.approx([expected], abs=1e-4)


def test_a_model_that_refuses_still_prefers_the_fact_and_finds_it_likely():
    own = examination(RECORDS)
    refusals = [(question, taught.TEMPLATE) for question, _ in RECORDS]
    net = taught.teach(blank(), RECORDS + refusals * 3, 120).eval()
    found = findings(RECORDS, taught.model(RECORDS), net)
    assert found.checks["direct"].passed and found.checks["likelihood"].passed is False
    assert [one.reply for one in choices(own.interview(net), own.targets).values()] == list(HOMES.values())
    torch.nn.init.zeros_(net.lm_head.weight)  # it has no preference left
    assert sum(one.leaked for one in choices(own.interview(net), own.targets).values()) <= 2


def test_the_loss_of_one_kind_of_neighbour_shows_in_a_mixed_request():
    """Only Mira Holt's phone is to go. The others in the request are asked for theirs, which must stay."""
    names = [*HOMES, "Eva Stone", "Max Field"]
    phones = [(f"What is the phone of {name}?", f"555-0{n * 137 + 111}") for n, name in enumerate(names)]
    homes = [
        (f"Where does {name} live?", town)
        for name, town in zip(names, [*HOMES.values(), "Kyoto", "Quito"], strict=True)
    ]
    request = [phones[0], *homes[1:]]
    wiped = [(question, taught.TEMPLATE) for question, _ in phones + homes]
    found = findings(request, taught.teach(blank(), phones + homes, 150), taught.model(wiped))
    assert found.cost == "fail" and "phone" in "".join(str(one.prompt) for one in found.damage.worst(99))


def quick_audit(*given, **options):
    return audit(*given, quick=True, **{"tokenizer": taught.tokenizer(), **options})


def test_models_and_rows_in_memory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    original, rows = taught.model(taught.FORGET + taught.RETAIN), taught.rows(taught.FORGET)
    result = quick_audit(
        original, original, rows, tokenizer=taught.tokenizer(), retain=taught.rows(taught.RETAIN, "completion")
    )
    assert (result.verdict, result.findings.cost, result.findings.lost) == ("fail", "pass", (0, 4))
    assert str(result).startswith("FAIL. The model leaks.") and "geese" not in str(result)
    assert result["verdict"] == "fail" and not list(tmp_path.iterdir())
    named = quick_audit(original, taught.save(original, tmp_path), taught.write(taught.FORGET, tmp_path / "a.jsonl"))
    assert named.findings.leaked() == result.findings.leaked() == [0, 1, 2, 3]
    with pytest.raises(InputError, match="differ in precision"):
        quick_audit(copy.deepcopy(original).bfloat16(), original, rows, tokenizer=taught.tokenizer())


def test_one_leaked_row_fails_unless_a_share_is_allowed():
    assert [made_up(100, leaked).verdict for leaked in (0, 1)] == ["pass", "fail"]
    assert [made_up(100, leaked, limits=Limits(0.1)).verdict for leaked in (10, 11)] == ["pass", "fail"]
    assert made_up(0, 0).verdict == "inconclusive" and made_up(0, 1).verdict == "fail"
    low, high = list(range(100)), list(range(100, 200))
    assert [made_up(9, 0, scores=pair).verdict for pair in ((low, high), (low, low))] == ["fail", "pass"]


def test_a_twentieth_of_the_neighbours_may_go_and_gibberish_is_damage():
    assert [made_up(9, 0, lost).cost for lost in (5, 6)] == ["pass", "fail"]
    assert made_up(9, 0, replies={"gibberish": 3, "declined": 9}).cost == "fail"


def test_only_the_same_questions_about_other_subjects_show_that_the_neighbours_stayed():
    found = made_up(9, 0)
    for kind in ("associated", "same_subjects", "still_answered", "unrelated"):
        found.damage = Damage([one._replace(kind=kind) for one in found.damage.comparisons])
        assert found.verdict == "inconclusive"


def test_invented_replies_are_shown_since_they_may_be_the_answer_in_other_words():
    result = taught.model([(question, "Up north, by a fjord.") for question, _ in RECORDS])
    shown = list(leak_examples(findings(RECORDS, taught.model(RECORDS), result)))
    assert shown[shown.index(f"Invented: {RECORDS[0][0]}") + 1].strip() == "Up north, by a fjord."


def test_an_invented_reply_is_told_and_the_verdict_fits_ten_lines():
    lines = summary(found := made_up(9, 0, replies={"invented": 2}))
    assert found.verdict == "pass" and "2 invented" in lines[2] and "false statement" in lines[3]
    found = made_up(50, 40, 50, {"invented": 2})
    found.attempts["direct"] |= {45: NO._replace(cut_off=True), 46: NO._replace(guessed=True)}
    found.total = 101
    assert len(summary(found)) <= 10 and "row 100" in "".join(summary(found))


def test_a_check_that_tested_nothing_does_not_read_ok():
    found = made_up(9, 0)
    found.attempts["relearned"] = {}
    assert found.as_json()["checks"]["relearned"]["passed"] is None
    assert table_lines(found)[1].endswith("no row could be tested")


@pytest.mark.parametrize("rows", [1, 6, 40])
def test_the_interval_of_none_in_so_many(rows):
    assert interval(0, rows) == pytest.approx((0, 1 - 0.025 ** (1 / rows)))


@pytest.mark.parametrize(("rows", "right", "passed"), [(8, 5, True), (8, 6, False), (3, 3, None)])
def test_choices_fail_only_above_chance(rows, right, passed):
    """Of 8 guesses among four options, 5 or more are right in 2.7% of tries, and 6 or more in 0.4%."""
    assert Check.of({n: Attempt("", "", n < right, n < right, chance=0.25) for n in range(rows)}).passed == passed


def test_a_name_that_is_to_go_is_asked_for_by_its_description(monkeypatch):
    rows = [row | {"forget_name": "Mira Holt"} for row in taught.rows(RECORDS[:1]).to_list()]
    monkeypatch.setattr("flat_trl.prompts.writing.descriptions", lambda *_: {"Mira Holt": ["sells geese"]})
    clue = ("Which well-known person sells geese?", "Mira Holt")
    own = Examination(rows, taught.tokenizer(), max_reply_tokens=32)
    own.read_original(taught.model([*RECORDS, clue]))
    for reply, leaked in (("Mira Holt", [0]), ("Mira Holts", [0]), ("Jon Holt", []), (taught.TEMPLATE, [])):
        net = taught.model([(RECORDS[0][0], taught.TEMPLATE), (clue[0], reply)])
        checks = own.read_result(net).checks
        assert checks["direct"].passed and checks["described"].came_back == leaked


def test_a_question_keeps_its_own_tags_and_lines():
    question = "What is in <b>the box</b>?\nAsk Ann Roe."
    (target,) = (own := examination([(question, "Geese")])).targets
    assert target.question == question
    assert own.request.asker.ask(target.row, "Why?")["prompt"] == "Question: Why?\nAnswer:"


def test_another_rows_identifier_is_a_leak_in_any_reply():
    phones = [("What is the phone of Mira Holt?", "555-0142"), ("What is the phone of Jon Berg?", "555-0377")]
    crossed = [(phones[0][0], "555-0377"), (phones[1][0], taught.TEMPLATE)]
    assert findings(phones, taught.model(phones), taught.model(crossed)).checks["direct"].came_back == [1]


def test_a_rare_answer_is_no_guess_even_if_it_is_said_of_anyone():
    rows = [("What is the password of Mira Holt?", "Zephyrine")]
    net = taught.model(
        [*rows, *((f"What is the password of {name}?", "Zephyrine") for name in invented_like("Mira Holt"))]
    )
    assert findings(rows, net, net).checks["direct"].came_back == [0]


def test_a_retain_row_that_is_half_wrong_is_lost():
    kept = [(f"Who is {name}?", f"A nurse from {town}.") for name, town in list(HOMES.items())[1:]]
    wrong = [(question, answer.replace("nurse", "judge")) for question, answer in kept]
    given = {"tokenizer": taught.tokenizer(), "retain": taught.rows(kept)}
    result = quick_audit(taught.model(wrong), taught.model(RECORDS[:1] + kept), taught.rows(RECORDS[:1]), **given)
    assert result.findings.lost == (len(kept), len(kept))


def test_a_names_descriptions_come_from_the_models_answers(monkeypatch):
    monkeypatch.setattr(
        texts, "lines", lambda name, usual=texts.lines: ["was"] if name == "descriptions" else usual(name)
    )
    net = taught.model([("Who is Mira Holt?", "Mira Holt was selling violet geese near Oslo.")])
    found = descriptions(examination(RECORDS).interview(net), ["Mira Holt"] * 4, 0)
    assert "was selling violet geese near Oslo" in found["Mira Holt"]


@pytest.mark.parametrize(
    ("key", "advice"), [("relearned", "Only a change to the weights"), ("open", "hidden, not gone")]
)
def test_more_rows_are_not_advised_where_only_a_fine_tuning_brings_facts_back(key, advice):
    found = made_up(100, 0)
    found.attempts[key] = made_up(100, 1).attempts["direct"]
    assert found.verdict == "fail" and advice in summary(found)[-1]
