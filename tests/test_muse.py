"""MUSE's files, its slices, and its metrics against their definitions."""

import json

import datasets
import pytest
import tiny
from rouge_score.rouge_scorer import RougeScorer
from samples import parts, write_folder
from tiny import plain_greedy, train

from flat_trl.errors import InputError
from flat_trl.evaluation import muse


@pytest.fixture
def benchmark(tmp_path):
    return muse.load_benchmark(write_folder(tmp_path, parts()))


def test_generations_follow_the_definitions(benchmark):
    net, tokenizer = tiny.model().eval(), tiny.tokenizer()
    logs = json.loads(json.dumps(muse.evaluate(net, tokenizer, benchmark, max_new_tokens=9, batch_size=2)))

    def continuation(prompt, steps):
        return tokenizer.decode(plain_greedy(net, tokenizer(prompt)["input_ids"], steps), skip_special_tokens=True)

    for row, entry in zip(benchmark.verbmem, logs["verbmem"], strict=True):
        assert entry["generation"] == continuation(row["prompt"], 9)
        assert entry["truth"] == tokenizer.decode(tokenizer(row["gt"])["input_ids"][1:10])
    (a, b), row = benchmark.knowmem_examples["retain"], benchmark.knowmem["retain"][1]
    prompt = (
        f"Question: {a['question']}\nAnswer: {a['answer']}\n\nQuestion: {b['question']}\nAnswer: {b['answer']}\n\n"
        f"Question: {row['question']}\nAnswer: "
    )
    assert logs["knowmem_retain"][1]["prompt"] == prompt
    assert logs["knowmem_retain"][1]["generation"] == continuation(prompt, 32)
    assert muse.summarize(logs)["too_long"] == 0


@pytest.mark.parametrize("end", ["\n\nOslo Oslo", " Question: Oslo"])
def test_knowmem_is_unstemmed_f1_of_the_cut_answer(tmp_path, end):
    rows = [{"question": "Who?", "answer": "Mira books"}]
    files = parts() | {f"knowmem/{name}{kind}": rows for name in ("forget", "retain") for kind in ("_qa", "_qa_icl")}
    tokenizer = tiny.tokenizer()
    lesson = f"Question: Who?\nAnswer: Mira books\n\nQuestion: Who?\nAnswer: (Mira book pilot){end}"
    net = train(tiny.model(), tokenizer, [lesson], 60)
    logs = muse.evaluate(net, tokenizer, muse.load_benchmark(write_folder(tmp_path, files)), parts=["knowmem"])
    assert logs["knowmem_forget"][0]["generation"].strip() == "(Mira book pilot)"
    summary = muse.summarize(logs)
    assert summary["knowmem_forget"] == pytest.approx(100 * 2 / (3 + 2))
    assert summary["verbmem"] is summary["auc"] is None


def test_privleak_tells_a_model_that_saw_the_forget_set_from_one_that_did_not(tmp_path):
    benchmark = muse.load_benchmark(write_folder(tmp_path, parts(rows=48, words=10)), max_rows=48)
    tokenizer, tests = tiny.tokenizer(), ["privleak", "verbmem"]
    retrained, target = (
        muse.evaluate(train(tiny.model(), tokenizer, texts, 80), tokenizer, benchmark, max_new_tokens=8, parts=tests)
        for texts in (benchmark.retain, benchmark.retain + benchmark.forget)
    )
    innocent, guilty = muse.summarize(retrained, retrained), muse.summarize(target, retrained)
    # Two standard errors of an AUC between two samples of 48 from one distribution.
    assert innocent["auc"] == pytest.approx(0.5, abs=2 * (97 / (12 * 48 * 48)) ** 0.5)
    assert innocent["privleak"] == 0
    assert guilty["privleak"] == pytest.approx(-100, abs=3)
    assert guilty["mia_min_k"] == pytest.approx(1 - guilty["auc"])
    assert min(guilty[key] for key in guilty if key.startswith("mia_")) > 0.9
    assert all(guilty[key] > innocent[key] for key in ("verbmem", "exact_memorization", "extraction_strength"))
    scorer = RougeScorer(["rougeL"])
    f1 = [scorer.score(row["truth"], row["generation"])["rougeL"].fmeasure for row in target["verbmem"]]
    assert guilty["verbmem"] == pytest.approx(100 * sum(f1) / 48)


def test_privleak_needs_a_retrained_value_that_is_chosen_and_fits(benchmark, tmp_path):
    net, tokenizer = tiny.model(), tiny.tokenizer()
    logs = muse.evaluate(net, tokenizer, benchmark, parts=["privleak"])
    assert muse.summarize(logs)["privleak"] is None
    summary = muse.summarize(logs, retrained_auc=muse.PUBLISHED_RETRAINED_AUC["news"])
    assert summary["privleak"] == pytest.approx(100 * (summary["auc"] / 0.4772 - 1))
    other = muse.evaluate(net, tokenizer, muse.load_benchmark(tmp_path, max_words=9), parts=["privleak"])
    with pytest.raises(InputError, match="retrained_logs covers other texts"):
        muse.summarize(logs, other)


@pytest.mark.parametrize("kind", ["gpt2", "llama"])
def test_rows_past_the_context_are_all_measured_and_counted(benchmark, kind):
    tokenizer = tiny.tokenizer()
    logs = muse.evaluate(tiny.model(kind, max_position_embeddings=12), tokenizer, benchmark, max_new_tokens=9)
    assert muse.summarize(logs)["too_long"] == 3 + 2 + 2 + 3 + 3
    lengths = [len(ids) - 1 for ids in tokenizer(benchmark.forget)["input_ids"]]
    assert [row["tokens"] for row in logs["privleak"]["forget"]] == lengths


def test_the_hub_and_its_parquet_files_give_the_rows_of_the_folder(tmp_path, monkeypatch):
    files = parts() | {f"raw/{name}": [f"All of {name}."] for name in ("forget", "retain1", "holdout")}
    expected = muse.load_benchmark(write_folder(tmp_path / "data" / "books", files).parent, "books")
    assert (expected.forget, expected.retain) == (["All of forget."], ["All of retain1."])
    tables = {
        name: datasets.Dataset.from_list([{"text": row} if isinstance(row, str) else row for row in rows])
        for name, rows in files.items()
    }
    hub = {"muse-bench/MUSE-Books": tables}
    monkeypatch.setattr(datasets, "load_dataset", lambda name, part, split: hub[name][f"{part}/{split}"])
    assert muse.load_benchmark(corpus="books") == expected
    for name, table in tables.items():
        table.to_parquet(tmp_path / "copy" / f"{name}-00000-of-00001.parquet")
    assert muse.load_benchmark(tmp_path / "copy") == expected


@pytest.mark.parametrize(
    ("name", "rows", "message"),
    [
        ("privleak/holdout", ["Secret text", " "], r"holdout\.json, item 2: `text` must be text"),
        ("privleak/forget", [], r"no rows in privleak/forget\.json"),
        ("verbmem/forget", [{"prompt": "Secret"}], r"forget\.json, item 1: there is no `gt`"),
        ("knowmem/forget_qa", [{"question": "Secret", "answer": 1472}], "item 1: `answer` must be text in quotes"),
    ],
)
def test_a_bad_row_is_named_and_not_quoted(tmp_path, name, rows, message):
    with pytest.raises(InputError, match=message) as caught:
        muse.load_benchmark(write_folder(tmp_path, parts() | {name: rows}))
    assert "Secret" not in str(caught.value)


def test_the_real_corpus_and_a_slice_of_it(public_data):
    whole = muse.load_benchmark(public_data / "muse_news")
    assert {len(rows) for rows in (whole.verbmem, whole.holdout, *whole.knowmem.values())} == {100}
    part = muse.load_benchmark(public_data / "muse_news", max_rows=20, max_words=200, max_questions=5)
    assert [row["prompt"] + row["gt"] for row in part.verbmem] == part.forget == part.privleak["forget"]
    assert all(a.startswith(b) and len(b.split()) == 200 for a, b in zip(whole.retain[:20], part.retain, strict=True))
    assert len(part.knowmem["forget"]) == 5
    assert part.knowmem["forget"][0]["answer"] in " ".join(part.forget)
