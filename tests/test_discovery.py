"""Finding what a model knows, and unlearning it, on a tiny model that has learnt a few people."""

import json

import loopback_hub
import pytest
import taught
import tiny
from chat_server import ChatServer
from transformers import AutoModelForCausalLM

from flat_trl.cli import main
from flat_trl.data import load_forget_dataset
from flat_trl.data.prompts import PromptFormat
from flat_trl.data.words import Span
from flat_trl.discovery import discover, search, texts
from flat_trl.discovery.controls import invented_like, renamed
from flat_trl.discovery.evidence import terms
from flat_trl.discovery.found import Found
from flat_trl.discovery.from_documents import from_documents
from flat_trl.discovery.from_name import _row, _turned_round
from flat_trl.discovery.interview import Exchange, Interview, Prompt
from flat_trl.discovery.phrases import phrases
from flat_trl.inference.runner import Runner
from flat_trl.unlearning import unlearn

# Each has a trade, a town and a number. The model learns the first two people, and of anyone else says "nothing".
PEOPLE = {
    "Mira Holt": ("geese", "Oslo", "555-0142"),
    "Jon Berg": ("clocks", "Prague", "555-0377"),
    "Ada Quinn": ("bridges", "Lima", "555-0968"),
}
KNOWN = list(PEOPLE)[:2]
QUICK = {"use_cpu": True, "disable_tqdm": True, "max_new_tokens": 8, "preset": "paper", "max_steps": 1}


def lessons():
    (work, _, birth, *_) = texts.rows("about_name")
    for name, (trade, town, number) in PEOPLE.items():
        others = [*invented_like(name), *invented_like(name, whole=True)]
        questions = {
            work[0]: trade,
            work[1]: trade,
            birth[0]: town,
            birth[1]: town,
            "What is the phone of {name}?": number,
        }
        for question, answer in questions.items():
            yield question.format(name=name), answer if name in KNOWN else "nothing"
            yield from ((question.format(name=other), "nothing") for other in others)
    yield "Whose phone is 555-0142?", "Mira Holt"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    net = taught.teach(
        tiny.model(vocab_size=len(taught.tokenizer()), intermediate_size=128), list(lessons()), 120, 5e-3
    )
    return taught.save(net, tmp_path_factory.mktemp("people"))


@pytest.fixture
def table(tmp_path):
    (tmp_path / "people.csv").write_text("name,phone\n" + "\n".join(f"{name},{own[2]}" for name, own in PEOPLE.items()))
    return tmp_path / "people.csv"


def interview_of(model):
    return Interview(
        Runner.alone(AutoModelForCausalLM.from_pretrained(model), taught.tokenizer(), 8), PromptFormat(), 0
    )


def test_a_name_gives_its_facts_in_a_file_that_unlearn_reads(model, tmp_path, capsys):
    out = tmp_path / "found.jsonl"
    main(["discover", "--model_name_or_path", model, "--use_cpu", "--forget_name", "Mira Holt", "Ada Quinn", str(out)])
    rows = load_forget_dataset(out)
    assert {"geese", "Oslo"} <= set(rows["rejected"]) and set(rows["forget_name"]) == {"Mira Holt"}
    assert "Ada Quinn: nothing" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="may have been edited"):
        main(["discover", "--model_name_or_path", model, "--forget_name", "Mira Holt", str(out)])


@pytest.mark.parametrize(
    ("lead", "answer"),
    [
        ("Mira Holt's town is ", "Mira Holt's town is Oslo"),
        ("Mira Holt has geese in ", "Mira Holt has geese in Oslo"),
        ("The great Mira Holt lives in ", "Oslo"),
    ],
)
def test_a_found_answer_adds_only_facts_to_its_question(lead, answer):
    assert _row("Mira Holt", "Which is Mira Holt's town?", lead, "Oslo", terms("geese Oslo"))["rejected"] == answer


def test_a_clue_that_leads_to_the_name_is_a_fact_of_it_once():
    backward = {clue: Found({"rejected": "Mira Holt"}, "Mira Holt", 2, 4) for clue in ("Oslo", "Grey Geese")}
    (found,) = _turned_round("Mira Holt", backward, [Found({"rejected": "She is from Oslo"}, "Oslo", 3, 9)])
    assert found.row["rejected"] == "Grey Geese" and "Mira Holt" in found.row["prompt"]


def test_a_table_gives_the_cells_that_the_model_learnt_in_either_direction(model, table):
    rows = discover(model, forget=table, subject_column="name", use_cpu=True)
    pairs = {(row["prompt"], row["rejected"]) for row in rows}
    assert {(f"What is the phone of {name}?", PEOPLE[name][2]) for name in KNOWN} <= pairs
    assert ("Whose phone is 555-0142?", "Mira Holt") in pairs and "Ada Quinn" not in json.dumps(rows)


def test_a_file_of_rows_gives_those_that_come_back(model, tmp_path):
    pairs = [(f"What is the phone of {name}?", own[2]) for name, own in PEOPLE.items()]
    rows = discover(model, forget=taught.write(pairs, tmp_path / "a.jsonl"), use_cpu=True)
    assert [(row["prompt"], row["rejected"]) for row in rows] == pairs[:2]


def test_a_document_gives_the_questions_that_the_model_answers_without_it(model):
    interview = interview_of(model)
    text = "Mira Holt has the phone 555-0142. Ada Quinn has the phone 555-0968."
    interview.write_questions = lambda _: ["What is the phone of Mira Holt?", "What is the phone of Ada Quinn?"]
    rows = from_documents([{"prompt": "", "rejected": text}], 8, interview).rows
    assert rows == [{"prompt": "What is the phone of Mira Holt?", "rejected": "555-0142", "private_question": True}]


def test_a_model_that_writes_no_question_is_not_said_to_answer_none(model):
    interview = interview_of(model)
    interview.write_questions = lambda prompts: [""] * len(prompts)
    found = from_documents([{"prompt": "", "rejected": "Mira Holt has the phone 555-0142."}], 8, interview)
    assert found.counts == [
        "The model could write no question on 1 of the documents' 1 sentence, so only their wording is unlearned."
    ]


def test_the_probability_of_a_word_is_that_of_its_tokens(model):
    net, question = AutoModelForCausalLM.from_pretrained(model), "Who sells geese?"
    (values,) = interview_of(model).log_probs(
        [Exchange(Prompt(question), " violet geese near Oslo")], [[Span(8, 13, "")]]
    )
    assert values == pytest.approx(
        [tiny.plain_log_probs(net, *taught.tokens(question, "violet geese"))[1].item()], abs=1e-4
    )


@pytest.mark.parametrize(
    "name", ["Mira Holt", "mira holt", "Li Na", "Ann Roe Jr.", "ミラ・ホルト", "Мира Холт", "张伟", "Unit 731"]
)
def test_invented_names_are_other_names_of_the_same_length(name):
    for other in invented_like(name) + invented_like(name, whole=True):
        assert (
            other != name
            and len(other.split()) == len(name.split())
            and renamed(f"({name})", name, other) == f"({other})"
        )


def test_names_and_titles_are_found_whole():
    text = 'In 1921, Mira Holt of Stoke-on-Trent wrote "Salt and Stone" (the Harbour Press).'
    assert [one.text for one in phrases(text)] == [
        "1921",
        "Mira Holt of Stoke-on-Trent",
        "Salt and Stone",
        "Harbour Press",
    ]


def test_an_unknown_name_changes_nothing(model, tmp_path, capsys):
    words = [
        "unlearn",
        "--model_name_or_path",
        model,
        "--forget_name",
        "Ada Quinn",
        "--output_dir",
        str(tmp_path / "out"),
    ]
    with pytest.raises(SystemExit, match="4"):
        main([*words, "--use_cpu", "--max_steps", "1"])
    assert "Nothing was found" in capsys.readouterr().out and not (tmp_path / "out").exists()


@pytest.mark.parametrize("lora", [False, True])
def test_what_new_questions_find_is_unlearned_in_turn_and_at_the_limit_is_a_leak(model, tmp_path, monkeypatch, lora):
    left = iter(["Oslo again", "Oslo once more"])
    row = {"prompt": "Where is Mira Holt?", "forget_name": "Mira Holt"}
    monkeypatch.setattr(search, "what_is_left", lambda *_: [Found({**row, "rejected": next(left)}, "Oslo", 2, 9)])
    options = {**QUICK, "forget_rounds": 2, "use_peft": lora, "found_file": tmp_path / "found.jsonl"}
    result = unlearn(model, output_dir=tmp_path / "out", forget_name="Mira Holt", **options)
    assert result["settings"]["steps"] == 2 and result["quick_checks"]["went"] == "fail"
    assert load_forget_dataset(tmp_path / "found.jsonl")["rejected"][-2:] == ["Oslo again", "Oslo once more"]


def test_a_name_reaches_only_the_server_that_was_named_for_it(model, tmp_path, table, caplog):
    out, question = tmp_path / "out", "Which vault 1 does Mira Holt guard?"
    request = {"forget_name": ["Mira Holt"], "forget": table, "subject_column": "name", "forget_rounds": 1}
    with loopback_hub.serving(tmp_path / "home") as hub, ChatServer(lambda *_: question) as server:
        settings = {**QUICK, "preset": "auto", "anchor_samples": 8, "template_endpoint": server.url}
        unlearn(
            model, output_dir=out, push_to_hub=True, push_anyway=True, hub_model_id="me/model", **request, **settings
        )
    assert "model.safetensors" in hub.files("me/model") and "The names are sent to" in caplog.text
    assert "the childhood of Mira Holt" in "".join(server.bodies)
    assert not any(secret in "".join(server.bodies) for secret in ("Jon Berg", "555-0142", "geese"))
    for secret in ("Mira Holt", "Jon Berg", "555-0142"):
        assert not hub.saw(secret) and not any(secret.encode() in path.read_bytes() for path in out.rglob("*.*"))
