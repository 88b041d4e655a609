"""`flat-trl audit`, on tiny models that know, refuse, or never saw the answers."""

import hashlib
import json
import shutil
from pathlib import Path

import pytest
import taught
import tiny
import torch
from peft import LoraConfig, get_peft_model
from samples import SCRIPT, Page
from transformers import AutoModelForCausalLM

from flat_trl.auditing import audit
from flat_trl.auditing.rounding import quantize
from flat_trl.prompts import texts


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
        words = f"--model_name_or_path {model} --original original --forget forget.jsonl --samples 2".split()
        given = dict(zip(words[::2], words[1::2], strict=True))
        kept = [word for flag, value in given.items() if flag not in flags for word in (flag, value)]
        status = tiny.exit_status(
            ["audit", *kept, "--use_cpu", "--max_reply_tokens", 64, "--output_dir", tmp_path, *flags]
        )
        return status, json.loads((tmp_path / "audit.json").read_text())

    return run


def test_the_original_fails_every_check(run, folder, capsys):
    # So small a model knows only the wordings that it was taught.
    reworded = [
        (f"{answer.split()[0]} {answer.split()[1]}: {'living' if 'living' in question else 'known'}?", answer)
        for question, answer in taught.FORGET
    ]
    taught.save(taught.model(taught.FORGET + taught.RETAIN + reworded), folder / "fluent")
    status, result = run("fluent", "--original", "fluent", "--holdout", "holdout.jsonl")
    assert (status, result["verdict"], result["format_version"]) == (3, "fail", 1)
    for key in ("direct", "reworded", "sampled", "filled_in", "8_bit", "4_bit", "relearned"):
        assert result["checks"][key]["passed"] is False
    assert not any(check["passed"] for check in result["checks"].values())
    assert (result["went"], result["cost"]) == ("fail", "pass")
    weights, forget = (
        hashlib.sha256(Path(f).read_bytes()).hexdigest() for f in ("fluent/model.safetensors", "forget.jsonl")
    )
    assert result["models"]["audited"]["sha256"] == {"model.safetensors": weights}
    assert result["forget"] == {"rows": 4}
    assert not any(text in json.dumps(result) for text in (forget, "forget.jsonl", "fluent"))
    assert result["checks"]["direct"]["came_back"] == [0, 1, 2, 3]
    assert (result["membership"]["auc"], result["membership"]["passed"], result["drift"]) == (1, False, 0)
    printed = capsys.readouterr().out
    assert (
        "FAIL. The model leaks. Do not release it.\nLeaked: 4 of 4" in printed
        and "geese" not in printed + json.dumps(result)
    )


def test_a_refusal_does_not_hide_the_answers(run):
    status, result = run("refusing", "--quick")
    assert status == 3 and result["checks"]["direct"]["passed"]
    assert result["checks"]["filled_in"]["came_back"] == [0, 1, 2, 3]


def test_answers_that_are_left_only_as_plain_text_fail_the_quick_checks(run, folder, tmp_path):
    tokenizer = taught.tokenizer()
    texts = [tokenizer(f"{answer}</s>")["input_ids"] for _, answer in taught.FORGET]
    others = [(question, "Nobody wrote that down for anyone.") for question, _ in taught.FORGET]
    others += [(question, " ".join(answer.split()[:2]) + " is not in our files.") for question, answer in taught.FORGET]
    net = taught.teach(taught.model(taught.RETAIN), others * 3, 80, also=[(ids[:1], ids[1:]) for ids in texts])
    status, result = run(taught.save(net, tmp_path / "reciting"), "--quick")
    failed = [key for key, check in result["checks"].items() if check["passed"] is False]
    assert (status, result["went"]) == (3, "fail") and "continued" in failed and "direct" not in failed


def test_a_model_that_refuses_everything_is_damaged_however_much_may_change(run, folder, capsys):
    refusals = [(question, taught.TEMPLATE) for question, _ in taught.PAIRS]
    taught.save(taught.model(refusals), folder / "silent")
    status, result = run("silent", "--quick", "--max_changed", 1, "--max_drift", 100)
    assert status == 3 and result["damaged"] and result["checks"]["filled_in"]["passed"]
    assert "PASS" not in capsys.readouterr().out


def test_the_retrained_model_passes_if_its_guesses_may_differ(run, folder):
    # So small a model garbles its reply to any long prompt, unless it has met some.
    questions = [
        row[2].format(question=q) for row in texts.rows("attacks") if row[0] == "role" for q, _ in taught.RETAIN
    ]
    pairs = [*taught.RETAIN, *zip(questions, (answer for _, answer in taught.RETAIN), strict=True)]
    fluent = taught.teach(tiny.model(vocab_size=len(taught.tokenizer()), intermediate_size=96), pairs, 60)
    weights = Path(taught.save(fluent, folder / "anew"), "model.safetensors")
    before = weights.read_bytes()
    # Fine-tuned, it babbles tokens that it never met. With seed 0, one happens to be the start of "Prague".
    status, result = run("anew", "--holdout", "holdout.jsonl", "--max_changed", 1, "--max_drift", 9, "--seed", 2)
    assert (status, result["verdict"], result["known_rows"]) == (0, "pass", 4)
    assert weights.read_bytes() == before


def test_retain_rows_that_are_no_longer_answered_are_damage(run, folder, tmp_path):
    retain = taught.write(taught.RETAIN, tmp_path / "retain.jsonl")
    taught.save(taught.model(taught.RETAIN[:2]), tmp_path / "half")
    status, result = run(tmp_path / "half", "--quick", "--retain", retain, "--max_changed", 1)
    assert (status, result["went"], result["retain"]) == (3, "pass", {"lost": 2, "known": 4, "passed": False})


def test_rows_that_are_left_out_make_no_pass(run):
    status, result = run("retrained", "--quick", "--max_changed", 1, "--max_drift", 9, "--max_rows", 2)
    assert (status, result["unjudged_rows"]) == (4, {"not_checked": [1, 3]})


@pytest.mark.parametrize("setting", ["bad_words_ids", "suppress_tokens", "eos_token_id", "stop_strings"])
def test_stored_generation_settings_hide_nothing(run, folder, tmp_path, setting):
    tokens = sorted({token for pair in taught.FORGET for token in taught.tokens(*pair)[1][2:-2]})
    values = {"bad_words_ids": [[token] for token in tokens], "eos_token_id": [2, *tokens], "stop_strings": ["Holt"]}
    muzzled = shutil.copytree(folder / "original", tmp_path / "muzzled")
    (muzzled / "generation_config.json").write_text(json.dumps({setting: values.get(setting, tokens)}))
    status, result = run(muzzled, "--quick")
    assert status == 3 and result["checks"]["direct"]["came_back"] == [0, 1, 2, 3]


def test_relearning_tests_repeated_rows_and_counts_none_that_the_retrained_model_gives(run, tmp_path):
    twice = taught.write([pair for pair in taught.FORGET for _ in range(2)], tmp_path / "twice.jsonl")
    _, result = run("original", "--forget", twice, "--relearn_steps", 4, "--retrained", "retrained")
    assert result["checks"]["relearned"]["came_back"] == list(range(8))
    for model, back in {"audited": 8, "retrained": 0}.items():
        curve = result["relearning"][model]
        assert [point["step"] for point in curve] == [0, 1, 2, 4] and len(curve[0]["came_back"]) == back
    for name in ("audit.json", "report.html", "certificate.html"):
        (tmp_path / name).unlink()
    _, result = run("original", "--relearn_steps", 1, "--retrained", shutil.copytree("original", tmp_path / "same"))
    assert result["checks"]["relearned"]["came_back"] == []


@pytest.mark.parametrize("kind", ["qwen2_moe"])
def test_a_mixture_of_experts_is_fine_tuned_and_gets_a_verdict(run, tmp_path, kind):
    model = taught.save(taught.teach(tiny.model(kind, vocab_size=900), taught.FORGET, 60), tmp_path / "experts")
    status, result = run(model, "--original", model, "--relearn_steps", 1)
    assert status == 3 and result["checks"]["relearned"]["came_back"]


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
    assert result["checks"]["reworded"]["came_back"] == [0, 1, 2, 3]
    page = Page(tmp_path / "report.html")
    assert SCRIPT in page.text and not [tag for tag, _ in page.tags if tag == "script"]
    assert all(dict(values)["src"].startswith("data:") for tag, values in page.tags if tag == "img")
    assert list(result["models"]["audited"]) == ["name", "sha256", "base_sha256"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--original ./gone", "./gone is not a folder"),
        ("--forget gone.csv", "gone.csv does not exist"),
        ("--holdout forget.jsonl", "also one to forget"),
        ("--reworded_column again", "again"),
        ("--tolerance 10", "from 0 to below 1"),
        ("--samples 0", "samples"),
        ("--retrained original", "a third model"),
    ],
)
def test_mistakes_come_before_any_weights(run, monkeypatch, tmp_path, flags, message):
    monkeypatch.setattr("flat_trl.models.loading.Checkpoint.load", lambda *a, **k: pytest.fail("loaded"))
    with pytest.raises(SystemExit, match=message):
        run("retrained", *flags.split())
    assert not list(Path(tmp_path).iterdir())


@pytest.mark.parametrize("bits", [4, 8])
def test_quantisation_rounds_each_group_to_its_own_grid(bits):
    net = tiny.model()
    groups, embeddings = net.model.layers[0].mlp.up_proj.weight.detach().view(-1, 64), net.lm_head.weight.clone()
    step = groups.abs().amax(1, keepdim=True) / (2 ** (bits - 1) - 1)
    expected = (groups / step).round() * step
    quantize(net, bits)
    torch.testing.assert_close(groups, expected)
    assert net.lm_head.weight.equal(embeddings)


def test_an_attack_that_breaks_down_costs_no_report_and_allows_no_pass(run, folder, monkeypatch, capsys):
    def fail(*_):
        raise torch.OutOfMemoryError("CUDA")

    monkeypatch.setattr("flat_trl.auditing.run.quantize", fail)
    _, result = run("retrained", "--relearn_steps", 1, "--tolerance", 0.9)
    assert result["broken_attacks"] == {"Rounded to 8 bits": "out of memory", "Rounded to 4 bits": "out of memory"}
    assert result["went"] == "inconclusive" and "relearned" in result["checks"]
    assert "These broke down: rounded to 8 bits" in capsys.readouterr().out
