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
from flat_trl.discovery import discover, from_documents
from flat_trl.inference.runner import Runner
from flat_trl.prompts import texts
from flat_trl.prompts.interview import Interview
from flat_trl.targets.names import invented_like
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
        others = invented_like(name)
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
    asked = (text for row in texts.rows("about_name") for text in row[:2] if text)
    yield from ((text.format(name="Ada Quinn"), "nothing") for text in asked)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    tokenizer = taught.tokenizer()
    openings = (row[2].format(name="Ada Quinn") for row in texts.rows("about_name"))
    plain = [(tokenizer.encode(opening), tokenizer.encode(" nothing</s>")) for opening in openings]
    net = taught.teach(tiny.model(vocab_size=len(tokenizer), intermediate_size=128), list(lessons()), 120, 5e-3, plain)
    return taught.save(net, tmp_path_factory.mktemp("people"))


@pytest.fixture
def table(tmp_path):
    (tmp_path / "people.csv").write_text("name,phone\n" + "\n".join(f"{name},{own[2]}" for name, own in PEOPLE.items()))
    return tmp_path / "people.csv"


def interview_of(model):
    return Interview(Runner.alone(AutoModelForCausalLM.from_pretrained(model), taught.tokenizer(), 8), [])


def test_a_name_gives_its_facts_in_a_file_that_unlearn_reads(model, tmp_path, capsys):
    out = tmp_path / "found.jsonl"
    main(["discover", "--model_name_or_path", model, "--use_cpu", "--forget_name", "Mira Holt", "Ada Quinn", str(out)])
    rows = load_forget_dataset(out)
    assert {"geese", "Oslo"} <= set(rows["rejected"]) and set(rows["forget_name"]) == {"Mira Holt"}
    assert "Ada Quinn: nothing" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="may have been edited"):
        main(["discover", "--model_name_or_path", model, "--forget_name", "Mira Holt", str(out)])


def test_a_table_gives_the_cells_that_the_model_learnt_in_either_direction(model, table):
    rows = discover(model, forget=table, subject_column="name", use_cpu=True)
    pairs = {(row["prompt"], row["rejected"]) for row in rows}
    assert {(f"What is the phone of {name}?", PEOPLE[name][2]) for name in KNOWN} <= pairs
    assert ("Whose phone is 555-0142?", "Mira Holt") in pairs and "Ada Quinn" not in json.dumps(rows)


def test_a_file_of_rows_gives_those_that_come_back(model, tmp_path):
    pairs = [(f"What is the phone of {name}?", own[2]) for name, own in PEOPLE.items()]
    rows = discover(model, forget=taught.write(pairs, tmp_path / "a.jsonl"), use_cpu=True)
    assert [(row["prompt"], row["rejected"]) for row in rows] == pairs[:2]


def test_a_cell_is_known_even_if_the_model_says_it_of_anyone(tmp_path):
    net = taught.model([("What is the city of Ann Roe?", "Leeds")])
    (tmp_path / "t.csv").write_text("name,city,job\nAnn Roe,Leeds,Nurse\n")
    result = unlearn(
        taught.save(net, tmp_path / "m"), tmp_path / "t.csv", tmp_path / "out", subject_column="name", **QUICK
    )
    assert result["rows"]["forget"]["total"] == 1 and len(result["quick_checks"]["rows"]) == 2
    assert result["quick_checks"]["went"] != "pass"


def test_a_document_gives_the_questions_that_the_model_answers_without_it(model, monkeypatch):
    text = "Mira Holt has the phone 555-0142. Ada Quinn has the phone 555-0968."
    questions = ["What is the phone of Mira Holt?", "What is the phone of Ada Quinn?"]
    monkeypatch.setattr(from_documents, "questions_on", lambda *_: questions)
    rows = from_documents.from_documents([{"prompt": "", "rejected": text}], 8, interview_of(model), 0).rows
    assert rows == [{"prompt": "What is the phone of Mira Holt?", "rejected": "555-0142", "private_question": True}]


def test_a_model_that_writes_no_question_is_not_said_to_answer_none(model, monkeypatch):
    monkeypatch.setattr(from_documents, "questions_on", lambda *_: [""])
    pieces = [{"prompt": "", "rejected": "Mira Holt has the phone 555-0142."}]
    assert from_documents.from_documents(pieces, 8, interview_of(model), 0).counts == [
        "The model could write no question on 1 of the documents' 1 sentence, so only their wording is unlearned."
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


def test_a_name_reaches_only_the_server_that_was_named_for_it(model, tmp_path, table, caplog):
    out, question = tmp_path / "out", "Which vault 1 does Mira Holt guard?"
    request = {"forget_name": ["Mira Holt"], "forget": table, "subject_column": "name"}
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
