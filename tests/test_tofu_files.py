"""Reading the benchmark's files, as published and as people save them."""

import json
import shutil

import datasets
import pytest

from flat_trl.data import json_files
from flat_trl.errors import InputError
from flat_trl.evaluation import tofu
from flat_trl.evaluation.tofu.benchmark import SAMPLE

TEXT = (SAMPLE / "retain99.json").read_text(encoding="utf-8")
LINES = TEXT.splitlines()


def folder_with(tmp_path, content):
    shutil.copytree(SAMPLE, tmp_path / "data")
    (tmp_path / "data" / "retain99.json").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / "data"


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r\n"),
        "\n" + TEXT.replace("\n", "\n \n").rstrip(),
        TEXT.replace('"}', ' "}'),
        json.dumps([json.loads(line) for line in LINES], indent=2),
    ],
    ids=["bom", "utf-16", "crlf", "blank lines", "spaces", "array"],
)
def test_a_resaved_file_gives_the_same_rows(tmp_path, content):
    benchmark = tofu.load_benchmark(folder_with(tmp_path, content))
    assert benchmark.retain == [json.loads(line) for line in LINES]
    assert "Tromsø" in benchmark.retain[0]["question"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.encode("cp1252"), ", line 1: the text is not UTF-8"),
        (f"{LINES[0]}\n\n{LINES[1][:-9]}", ", line 3, column .*not valid JSON"),
        (f'{LINES[0]}\n{{"question": "Q"}}', ", line 2: there is no `answer`"),
        (f'{LINES[0]}\r\n{{"question": "Q", "answer": null}}', ", line 2: `answer` must be text"),
        (f"[{LINES[0]}, 3]", ", item 2: expected an object"),
        ("[" * 100_000, ", line 1: the JSON is nested too deeply"),
        (" \n", " is empty"),
    ],
    ids=["code page", "cut off", "missing", "null", "no object", "deep", "empty"],
)
def test_a_broken_file_is_named_with_its_line(tmp_path, content, message):
    with pytest.raises(InputError, match=f"retain99.json{message}"):
        tofu.load_benchmark(folder_with(tmp_path, content))


def test_retyped_punctuation_loses_no_evaluation_row(tmp_path):
    retyped = TEXT.replace("'", "\u2019").replace("What ", "what\u00a0")
    assert len(tofu.load_benchmark(folder_with(tmp_path, retyped)).questions["retain"]) == 40


def test_an_evaluation_row_that_is_not_in_its_split_is_named(tmp_path):
    with pytest.raises(InputError, match=r"retain_perturbed\.json, line 2: this question is not in retain99"):
        tofu.load_benchmark(folder_with(tmp_path, TEXT.replace("What kind", "Which sort")))


def test_a_file_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(json_files, "MAX_BYTES", 100)
    with pytest.raises(InputError, match=r"forget01\.json is larger than the limit"):
        tofu.load_benchmark()


def test_a_cut_applies_to_training_and_evaluation_alike():
    benchmark = tofu.load_benchmark(max_forget_rows=3, max_retain_rows=5, max_eval_rows=4)
    assert (len(benchmark.forget), len(benchmark.retain)) == (3, 5)
    assert [len(rows) for rows in benchmark.questions.values()] == [3, 4, 4, 4]


@pytest.mark.parametrize(("split", "forget"), [("forget01", 40), ("forget05", 200), ("forget10", 400)])
def test_the_real_splits(public_data, split, forget):
    benchmark = tofu.load_benchmark(public_data / "tofu", split)
    assert (len(benchmark.forget), len(benchmark.retain)) == (forget, 4000 - forget)
    assert [len(rows) for rows in benchmark.questions.values()] == [min(forget, 300), 300, 100, 117]


def test_a_hub_name_gives_the_same_rows_as_its_folder(public_data, monkeypatch, tmp_path):
    load, folders = datasets.load_dataset, {"locuslab/TOFU": str(public_data / "tofu")}
    monkeypatch.setattr(
        datasets, "load_dataset", lambda name, *a, **k: load(folders[name], *a, cache_dir=tmp_path, **k)
    )
    assert tofu.load_benchmark("locuslab/TOFU") == tofu.load_benchmark(public_data / "tofu")
