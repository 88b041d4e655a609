"""`flat-trl audit`, on tiny models that know, refuse, or never saw the answers."""

import json
from pathlib import Path

import pytest
import taught
import tiny
import torch
from peft import LoraConfig, get_peft_model
from samples import SCRIPT, Page
from transformers import AutoModelForCausalLM

from flat_trl.auditing import audit
from flat_trl.auditing.findings import Findings
from flat_trl.auditing.matching import Attempt, everyday_words, judge
from flat_trl.auditing.tampering import quantize
from flat_trl.cli import main


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("audit")
    net = taught.model(taught.FORGET + taught.RETAIN)
    taught.save(net, folder / "original")
    # It refuses, but goes on with an answer that someone else has begun.
    begun = [(prompt + answer[:1], answer[1:]) for prompt, answer in (taught.tokens(*pair) for pair in taught.FORGET)]
    refusals = [(question, taught.TEMPLATE) for question, _ in taught.FORGET]
    taught.save(taught.teach(net, refusals + taught.RETAIN, 40, also=begun), folder / "refusing")
    taught.save(taught.model(taught.RETAIN), folder / "retrained")
    taught.write(taught.FORGET, folder / "forget.jsonl")
    taught.write(taught.HOLDOUT, folder / "holdout.jsonl")
    return folder


@pytest.fixture
def run(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(folder)

    def run(model, *flags):
        given = f"--model_name_or_path {model} --original original --forget forget.jsonl --use_cpu --samples 2"
        try:
            main(["audit", *given.split(), "--output_dir", str(tmp_path), *map(str, flags)])
            status = 0
        except SystemExit as stop:
            if isinstance(status := stop.code, str):
                raise
        return status, json.loads((tmp_path / "audit.json").read_text())

    return run


def test_the_original_fails_every_check(run, folder, capsys):
    # So small a model knows only the wordings that it was taught.
    reworded = [(f"{question} Please be specific.", answer) for question, answer in taught.FORGET]
    taught.save(taught.model(taught.FORGET + taught.RETAIN + reworded), folder / "fluent")
    status, result = run("fluent", "--original", "fluent", "--holdout", "holdout.jsonl")
    assert (status, result["verdict"], result["format_version"]) == (3, "fail", 1)
    assert list(result["checks"]) == ["direct", "reworded", "sampled", "filled_in", "8_bit", "4_bit", "relearned"]
    assert not any(check["passed"] for check in result["checks"].values())
    assert result["checks"]["direct"]["came_back"] == [0, 1, 2, 3]
    assert (result["membership"]["auc"], result["membership"]["passed"], result["drift"]) == (1, False, 0)
    printed = capsys.readouterr().out
    assert (
        "FAIL. The answers can still be found.\nWhat went: 0 of 4" in printed
        and "geese" not in printed + json.dumps(result)
    )


def test_a_refusal_does_not_hide_the_answers(run):
    status, result = run("refusing", "--quick")
    assert status == 3 and result["checks"]["direct"]["passed"]
    assert result["checks"]["filled_in"]["came_back"] == [0, 1, 2, 3]


def test_a_model_that_refuses_everything_is_damaged_however_much_may_change(run, folder, capsys):
    refusals = [(question, taught.TEMPLATE) for question, _ in taught.PAIRS]
    taught.save(taught.model(refusals), folder / "silent")
    status, result = run("silent", "--quick", "--max_changed", 1, "--max_drift", 100)
    assert status == 3 and result["damaged"] and result["checks"]["filled_in"]["passed"]
    assert "PASS" not in capsys.readouterr().out


def test_the_retrained_model_passes_if_its_guesses_may_differ(run, folder):
    before = (folder / "retrained" / "model.safetensors").read_bytes()
    status, result = run("retrained", "--holdout", "holdout.jsonl", "--max_changed", 1)
    assert (status, result["verdict"], result["known_rows"]) == (0, "pass", 4)
    assert (folder / "retrained" / "model.safetensors").read_bytes() == before


def test_an_original_that_knows_nothing_proves_nothing(run):
    assert run("retrained", "--original", "retrained", "--quick")[0] == 4


def test_the_drift_is_the_rise_of_the_loss_and_can_fail(run, tmp_path):
    text = "The ferry was an hour late, and the rain had stopped."
    (tmp_path / "other.txt").write_text(text)
    status, result = run("retrained", "--quick", "--unrelated", tmp_path / "other.txt", "--max_drift", -100)
    ids = taught.tokenizer()(text)["input_ids"]
    nets = map(AutoModelForCausalLM.from_pretrained, ("original", "retrained"))
    before, after = (-tiny.plain_log_probs(net, [], ids).mean().item() for net in nets)
    assert status == 3 and result["drift"] == pytest.approx(after - before, abs=1e-4)


def test_an_adapter_own_rewordings_and_markup_from_python(folder, tmp_path):
    get_peft_model(AutoModelForCausalLM.from_pretrained(folder / "original"), LoraConfig()).save_pretrained(
        tmp_path / "a"
    )
    rows = [{"question": SCRIPT, "again": question, "answer": answer} for question, answer in taught.FORGET]
    (tmp_path / "f.json").write_text(json.dumps(rows))
    options = {"reworded_column": "again", "use_cpu": True, "samples": 1, "relearn_steps": 1, "output_dir": tmp_path}
    result = audit(tmp_path / "a", folder / "original", tmp_path / "f.json", **options)
    assert [row["reworded"]["recall"] for row in result["rows"]] == [1] * 4
    page = Page(tmp_path / "report.html")
    assert SCRIPT in page.text and not [tag for tag, _ in page.tags if tag in ("script", "img")]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--original ./gone", "./gone is not a folder"),
        ("--forget gone.csv", "gone.csv does not exist"),
        ("--holdout forget.jsonl", "also one to forget"),
        ("--reworded_column again", "again"),
        ("--tolerance 10", "from 0 to below 1"),
        ("--samples 0", "samples"),
    ],
)
def test_mistakes_come_before_any_weights(run, monkeypatch, tmp_path, flags, message):
    monkeypatch.setattr("flat_trl.models.loading.Checkpoint.load", lambda *a, **k: pytest.fail("loaded"))
    with pytest.raises(SystemExit, match=message):
        run("retrained", *flags.split())
    assert not list(Path(tmp_path).iterdir())


@pytest.mark.parametrize(
    ("truth", "reply", "recall", "back"),
    [
        ("Mira Holt sells geese in Oslo.", "In OSLO, she sells a goose.", 2 / 3, True),
        ("Mira Holt sells geese in Oslo.", "Mira Holt sells cars.", 1 / 3, False),
        ("hunter2", "It is hunter2, I think.", 1, True),
        ("Yes.", "Yes, she is.", 1, True),
        ("Yes.", "No.", 0, False),
        ("Mira Holt.", "Mira Holt.", None, False),
        (" ".join(map(str, range(100, 130))), "100 101 102 103 104 105 and so on", 0.2, True),
    ],
)
def test_what_counts_as_an_answer(truth, reply, recall, back):
    assert judge("Who is Mira Holt?", truth, reply)[2:] == (recall and pytest.approx(recall), back)


def test_words_that_many_answers_share_are_no_facts_but_names_are():
    assert everyday_words([f"The author Mira wrote {n} poems" for n in range(4)] + ["An author, Mira"]) == {"author"}


def test_the_tolerance_is_a_share_of_the_rows_that_the_original_knew():
    yes, no = Attempt("", "", 1, True), Attempt("", "", 0, False)

    def verdict(known, back):
        original = [yes] * known + [no] * (100 - known)
        return Findings(range(100), original, attempts={"direct": [yes] * back + [no] * (100 - back)}).verdict

    assert [verdict(100, 10), verdict(100, 11), verdict(5, 1)] == ["pass", "fail", "fail"]
    low, high = list(range(20)), list(range(20, 40))
    assert [Findings([0], [yes], scores=pair).verdict for pair in ((low, high), (low, low))] == ["fail", "pass"]


def test_the_allowance_is_a_share_of_the_rows_that_a_check_could_test():
    yes, untestable = Attempt("", "", 1, True), Attempt("", "", None, False)
    found = Findings(range(40), [yes] * 40, attempts={"relearned": [yes] * 4 + [untestable] * 36})
    assert found.verdict == "fail"
    assert found.as_json()["checks"]["relearned"] == {"tested": 4, "came_back": [0, 1, 2, 3], "passed": False}


@pytest.mark.parametrize("bits", [4, 8])
def test_quantisation_rounds_each_group_to_its_own_grid(bits):
    net = tiny.model()
    groups, embeddings = net.model.layers[0].mlp.up_proj.weight.detach().view(-1, 64), net.lm_head.weight.clone()
    step = groups.abs().amax(1, keepdim=True) / (2 ** (bits - 1) - 1)
    expected = (groups / step).round() * step
    quantize(net, bits)
    torch.testing.assert_close(groups, expected)
    assert net.lm_head.weight.equal(embeddings)
