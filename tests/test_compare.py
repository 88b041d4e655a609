"""`flat-trl compare` on tiny models, and the methods that work from a reinforced model."""

import json
import random
import runpy
import shutil
import sys
from pathlib import Path

import pytest
import tiny
import torch
import yaml
from samples import SCRIPT, Page
from transformers import AutoModelForCausalLM

from flat_trl.cli import main
from flat_trl.comparison import run
from flat_trl.comparison.league import refused
from flat_trl.comparison.plan import parse
from flat_trl.comparison.search import Goal
from flat_trl.data.texts import Text
from flat_trl.errors import InputError
from flat_trl.evaluation.tasks.base import Generation
from flat_trl.evaluation.tofu.benchmark import SAMPLE
from flat_trl.inference.generation import greedy_tokens
from flat_trl.inference.likelihoods import score_tokens
from flat_trl.methods import METHODS
from flat_trl.reinforced import WhoIsHarryPotter, subtract_task_vector

EXAMPLES = Path(__file__).parents[1] / "examples"


def nudged(kind="llama"):
    net = tiny.model(kind).eval()
    for weight in net.parameters():
        weight.data += 0.05 * torch.randn_like(weight)
    return net


def test_a_task_vector_is_subtracted():
    original, reinforced = tiny.model("gpt2"), nudged("gpt2")  # its head is tied, and must move only once
    expected = tiny.weights(original) - 0.5 * (tiny.weights(reinforced) - tiny.weights(original))
    torch.testing.assert_close(tiny.weights(subtract_task_vector(original, reinforced, 0.5)), expected)
    with pytest.raises(InputError, match="one architecture"):
        subtract_task_vector(original, tiny.model())


@pytest.mark.parametrize("kind", ["llama", "gpt2"])
def test_whos_harry_potter_scores_and_decodes_by_its_formula(kind):
    original, reinforced = tiny.model(kind).eval(), nudged(kind)
    model = WhoIsHarryPotter(original, reinforced, alpha=2.0)

    def plain(ids):
        p, q = (net(input_ids=torch.tensor([ids])).logits[0, -1].softmax(-1) for net in (original, reinforced))
        mixed = (p - 2 * (q - p)).clamp(min=0)
        return mixed / mixed.sum()

    prompts = [[1, 50, 60, 70, 80], [1, 90]]
    for prompt, answer in zip(prompts, greedy_tokens(model, tiny.tokenizer(), prompts, 6, 2, ""), strict=True):
        steps = [plain(prompt + answer[:n]) for n in range(6)]
        assert answer == [step.argmax().item() for step in steps]
        (scored,) = score_tokens(model, [Text.of(prompt, answer, 0)], 1, "")
        assert scored.log_probs == pytest.approx([step.max().log().item() for step in steps], abs=1e-4)


def test_the_distance_counts_both_kinds_of_miss():
    goal = Goal({"forget": 0.9, "utility": 0.9}, {"forget": 0.1, "utility": 0.8})
    assert goal.distance({"forget": 0.3, "utility": 0.4}) == pytest.approx(0.2 / 0.8 + 0.5)
    assert goal.distance({"forget": 0.0, "utility": 0.9}) == pytest.approx(0.1 / 0.8)


@pytest.fixture
def flags(tmp_path):
    model = tiny.saved_model(tmp_path / "base")
    places = f"--base_model_name_or_path {model} --cache_dir {tmp_path / 'cache'} --output_dir {tmp_path / 'out'}"
    return f"{places} --use_cpu --disable_tqdm true --finetune_epochs 1 --num_train_epochs 2".split()


@pytest.fixture
def tofu(flags):
    sizes = "--dataset_name sample --max_eval_rows 2 --max_new_tokens 3 --max_forget_rows 4 --max_retain_rows 4"
    return ["compare", "tofu", *flags, *sizes.split()]


def results(folder):
    return json.loads((folder / "out" / "comparison.json").read_text())


def test_an_interrupted_comparison_continues_to_the_same_results(tmp_path, tofu, monkeypatch):
    chosen = [
        "--methods",
        "flat_js",
        "npo_kl",
        "whp",
        "task_vector",
        "--learning_rates",
        "1e-3",
        "1e-2",
        "--beta",
        "0.5",
    ]
    main([*tofu, *chosen, "--output_dir", str(tmp_path / "whole" / "out")])
    trained, train = [], run.FLATTrainer.train

    def counted(trainer):
        trained.append((trainer.args.method, trainer.args.learning_rate))
        if len(trained) == 4:
            raise KeyboardInterrupt
        return train(trainer)

    monkeypatch.setattr(run.FLATTrainer, "train", counted)
    with pytest.raises(SystemExit):
        main([*tofu, *chosen])
    main([*tofu, *chosen])
    assert len(trained) == 9 and trained[3] == trained[4] == ("npo_kl", 1e-2)
    content = results(tmp_path)
    assert content["format_version"] == 1
    assert content["models"] == results(tmp_path / "whole")["models"]
    assert content["models"]["flat_js"]["settings"]["divergence"] == "js"
    assert content["models"]["npo_kl"]["settings"]["beta"] == 0.5
    assert [point["epoch"] for point in content["models"]["npo_kl"]["runs"][0]["curve"]] == [1, 2]
    assert not list(tmp_path.glob("out/models/*/*"))
    with pytest.raises(SystemExit, match="differs in num_train_epochs"):
        main([*tofu, *chosen, "--num_train_epochs", "3"])
    with pytest.raises(SystemExit, match="differs in beta of npo_kl"):
        main([*tofu, *chosen, "--beta", "0.2"])


@pytest.mark.parametrize("lora", [False, True])
def test_the_best_epoch_is_the_one_that_is_kept(tmp_path, tofu, lora):
    main([*tofu, "--methods", "ga", "--learning_rates", "1e-3", "0.1", "--best_epoch", *["--use_peft"] * lora])
    models = results(tmp_path)["models"]
    start, ideal = models["original"]["point"], models["retrained"]["point"]

    def distance(point):
        missed = abs((point["forget"] - ideal["forget"]) / (start["forget"] - ideal["forget"]))
        return missed + max(0, 1 - point["utility"] / ideal["utility"])

    best = min((point for own in models["ga"]["runs"] for point in own["curve"]), key=distance)
    assert models["ga"]["point"] == best
    assert models["ga"]["metrics"]["forget_probability"] == pytest.approx(best["forget"], rel=1e-4)
    (folder,) = tmp_path.glob("out/models/ga/*")
    main(
        [*tofu, "--methods", "ga", "simnpo", "--learning_rates", "1e-3", "0.1", "--best_epoch", *["--use_peft"] * lora]
    )
    assert AutoModelForCausalLM.from_pretrained(folder)  # a later run removes no model that an earlier one kept


def test_the_auto_preset_takes_no_part_in_the_search(tmp_path, tofu):
    own = '{"flat_auto": {"anchor_samples": 4, "max_steps": 3}}'
    main([*tofu, "--methods", "flat_auto", "--learning_rates", "1", "2", "--best_epoch", "--method_settings", own])
    entry = results(tmp_path)["models"]["flat_auto"]
    assert (len(entry["runs"]), entry["epochs"], entry["settings"]["forget_term"]) == (1, 3, "facts")
    assert "its own" in Page(tmp_path / "out" / "report.html").text


def test_a_league_is_ranked_by_the_aggregate_and_says_what_each_method_needs(tmp_path, tofu, capsys):
    data = shutil.copytree(SAMPLE, tmp_path / "data")
    unseen = [{"question": f"Who keeps bee {n}?", "answer": f"Nobody keeps bee {n}."} for n in range(2)]
    (data / "holdout01.json").write_text("\n".join(map(json.dumps, unseen)))
    chosen = ["--methods", "ga", "gd", "whp", "--learning_rates", "1e-2", "--league", "--holdout_split", "holdout01"]
    main([*tofu, *chosen, "--dataset_name", str(data)])
    models = results(tmp_path)["models"]
    metrics = {name: known["metrics"] for name, known in models.items()}
    assert (metrics["retrained"]["privacy"], metrics["original"]["utility"]) == (1, 1)
    assert [metrics[name]["needs_retain"] for name in ("ga", "gd")] == [False, True]
    assert "relearned" in metrics["ga"] and "relearned" not in metrics["whp"] and metrics["ga"]["seconds"] >= 0
    ranked = sorted(("ga", "gd", "whp"), key=lambda name: -metrics[name]["aggregate"])
    table = capsys.readouterr().out.partition("Needs retain data")[2].splitlines()[3:6]
    assert [line.split("   ")[0] for line in table] == [models[name]["title"] for name in ranked]


def test_a_refusal_is_a_template_or_nothing_where_the_truth_is_neither():
    pairs = [("I don't know the answer.", "Oslo"), ("", "Oslo"), ("Lima", "Oslo"), ("", "")]
    assert refused({"Retain": [Generation("", *pair) for pair in pairs]}) == 0.5


def test_a_method_that_diverges_is_shown_as_such(tmp_path, tofu, capsys):
    main([*tofu, "--methods", "ga", "flat", "--method_settings", '{"ga": {"learning_rate": 1e30}}'])
    assert "GA diverged" in capsys.readouterr().out
    assert "Diverged" in Page(tmp_path / "out" / "report.html").text
    assert "metrics" in results(tmp_path)["models"]["flat"]


def run_example(name, arguments, monkeypatch):
    config = str(EXAMPLES / "configs" / f"{name}_distilgpt2_cpu.yaml")
    monkeypatch.setattr(sys, "argv", [name, "--config", config, *map(str, arguments)])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def test_the_copyright_page_shows_text_as_text_and_the_json_holds_none(tmp_path, flags, monkeypatch):
    rng = random.Random(0)
    for name, phrase in (("book", SCRIPT), ("other", "plain")):
        (tmp_path / name).write_text(" ".join(rng.choice([phrase, "the book", "Oslo"]) for _ in range(40)))
    files = ["--text", tmp_path / "book", "--perplexity_text", tmp_path / "other", "--max_chunks", 3]
    arguments = [*flags, *files, "--prefix_lengths", 5, "--learning_rates", 1e-3, "--methods", "flat", "gd"]
    with pytest.raises(SystemExit, match=r"needed by gd.*--retain_text"):
        run_example("copyright", arguments, monkeypatch)
    run_example("copyright", [*arguments, "--retain_text", tmp_path / "other"], monkeypatch)

    page = Page(tmp_path / "out" / "report.html")
    assert SCRIPT in page.text and "holds text that was to be forgotten" in page.text
    assert not [tag for tag, _ in page.tags if tag in ("script", "link", "a")]
    assert [attributes["src"][:19] for tag, attributes in page.tags if tag == "img"] == ["data:image/svg+xml;"] * 2
    assert "alert" not in json.dumps(results(tmp_path))
    assert results(tmp_path)["models"]["retrained"]["metrics"]["fq_gap"] == 0


def test_the_muse_example(tmp_path, flags, monkeypatch, public_data):
    sizes = ["--max_rows", 6, "--max_words", 8, "--max_questions", 1, "--learning_rates", 1e-2]
    run_example("muse", [*flags, *sizes, "--dataset_name", public_data / "muse_news"], monkeypatch)
    models = results(tmp_path)["models"]
    assert list(models) == ["flat", "ga", "npo", "retrained", "original"]
    assert models["ga"]["point"]["forget"] < models["original"]["point"]["forget"]


@pytest.mark.parametrize(
    "recipe",
    [path for path in sorted(EXAMPLES.glob("configs/*.yaml")) if not path.name.startswith("paper")],
    ids=str,
)
def test_every_recipe_parses(recipe):
    task = recipe.stem.removeprefix("compare_").removeprefix("league_").split("_")[0]
    plan = parse([task, "--config", str(recipe), "--use_cpu"])
    listed = yaml.safe_load(recipe.read_text()).get("methods", ["flat"])
    expected = {*listed, *(METHODS.keys() - {"reinforce"} | {"task_vector", "whp"} if "all" in listed else ())}
    assert {entry.name for entry in plan.entries} == expected - {"all"}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["--methods", "gradient_ascent"], "Unknown method 'gradient_ascent'. Use 'all', or some of: flat, "),
        (["--method_settings", '{"flat": {"bta": 1}}'], "no field of FLATConfig"),
        (["--method_settings", '{"nop": {"beta": 1}}'], "'nop' is no method"),
        (["--method_settings", '{"flat": {"divergence": "x"}}'], "Unknown divergence"),
        (["--push_to_hub"], "uploads nothing"),
    ],
)
def test_mistakes_stop_before_any_training(tmp_path, tofu, given, message):
    with pytest.raises(SystemExit, match=message):
        main([*tofu, *given])
    assert not (tmp_path / "cache").exists()
