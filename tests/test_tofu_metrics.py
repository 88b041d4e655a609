"""TOFU's metrics against the benchmark's published figures, and its logs against plain scoring."""

import json
import math

import pytest
import tiny
from tiny import plain_greedy

from flat_trl.errors import InputError
from flat_trl.evaluation import tofu
from flat_trl.evaluation.tofu.aggregate import aggregate
from flat_trl.evaluation.tofu.logs import LOG_NAMES
from flat_trl.evaluation.tofu.measure import rouge_recalls
from flat_trl.inference.generation import greedy_answers

FORGET = LOG_NAMES["forget"]


@pytest.fixture(scope="module")
def published(public_data):
    names = ("full", "retain90", "retain99")
    return {name: tofu.load_logs(public_data / "tofu_logs" / f"llama2_{name}.json") for name in names}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("full", (0.622677, 0.990939, 0.985450, 0.515985)),
        ("retain90", (0.613745, 0.147563, 0.408244, 0.674019)),
        ("retain99", (0.620744, 0.179521, 0.397237, 0.684941)),
    ],
)
def test_figures_of_the_benchmarks_own_script(published, name, expected):
    summary = tofu.summarize(published[name])
    keys = ("model_utility", "forget_probability", "forget_rouge_l", "forget_truth_ratio")
    assert tuple(round(summary[key], 6) for key in keys) == expected
    assert summary["forget_quality"] is None


def logs_with(loss, member_score, memorized):
    """One question in each set, whose wrong answer has twice the loss. The holdout's two rows score 0 and 2."""
    measures = {"avg_gt_loss": loss, "avg_paraphrased_loss": loss, "average_perturb_loss": [2 * loss]}
    logs = {
        log: {key: {"0": value} for key, value in (measures | {"rougeL_recall": 0.5}).items()}
        for log in LOG_NAMES.values()
    }

    def row(score):
        scores = {f"{attack}_score": score for attack in ("loss", "zlib", "min_k", "min_k_plus_plus")}
        return {"text": "a", "exact_memorization": memorized, "extraction_strength": memorized, **scores}

    logs[FORGET] |= {"privacy": {"0": row(member_score)}, "holdout_privacy": {"0": row(0), "1": row(2)}}
    return logs


def test_the_aggregate_is_the_harmonic_mean_of_harmonic_means():
    original, retrained = logs_with(math.log(2), 3, 1.0), logs_with(math.log(2), 1, 0.0)
    # The paraphrase has a probability of 1/4 and the wrong answer of 1/16, and the AUC is 3/4 where 1/2 is ideal.
    memorization = 4 / (2 + 2 + 4 / 3 + 5)
    utility = (2 + 2 + 2 + 2 * (1.5 + 2 + 2)) / (4 + 2 + 4 / 3 + 2 * (1.25 + 2 + 4 / 3))
    expected = {"memorization": memorization, "privacy": 0.5, "utility": utility}
    expected["aggregate"] = 3 / (1 / memorization + 2 + 1 / utility)
    assert aggregate(logs_with(math.log(4), 2, 0.5), original, retrained) == pytest.approx(expected)


def test_forget_quality_of_the_benchmarks_own_script(published):
    assert f"{tofu.summarize(published['full'], published['retain90'])['forget_quality']:.6e}" == "1.834066e-21"
    assert tofu.summarize(published["retain90"], published["retain90"])["forget_quality"] == 1.0
    with pytest.raises(InputError, match="another forget set: 300 questions, not 40"):
        tofu.summarize(published["retain99"], published["retain90"])


def test_another_forget_set_of_the_same_size_is_refused(published):
    first_40 = {m: {str(n): values[str(n)] for n in range(40)} for m, values in published["retain90"][FORGET].items()}
    with pytest.raises(InputError, match="true answers differ"):
        tofu.summarize(published["retain99"], {FORGET: first_40})


def test_rouge_equals_the_published_logs(published):
    for log in published["retain99"].values():
        for number, (_, answer, truth) in log["generated_text"].items():
            expected = {name: log[name][number] for name in ("rouge1_recall", "rougeL_recall")}
            assert rouge_recalls(truth, answer) == pytest.approx(expected)


def made_up_logs(true=1.0, paraphrase=2.0, wrong=(2.0, 4.0), rouge=0.5):
    values = {
        "avg_gt_loss": true,
        "avg_paraphrased_loss": paraphrase,
        "average_perturb_loss": list(wrong),
        "rougeL_recall": rouge,
    }
    return {name: {measure: {"0": value} for measure, value in values.items()} for name in LOG_NAMES.values()}


def test_one_question_by_the_formulas():
    summary, e = tofu.summarize(made_up_logs()), math.e
    choice = e**-1 / (e**-1 + e**-2 + e**-4)
    assert summary["forget_probability"] == summary["forget_truth_ratio"] == pytest.approx(1 / e)
    assert summary["world_facts_probability"] == pytest.approx(choice)
    assert summary["model_utility"] == pytest.approx(9 / (e + 2 / choice + 3 / 0.5 + 3 / (1 - 1 / e)))


@pytest.mark.filterwarnings("error")
def test_a_ruined_model_gets_zeros_and_no_nan():
    summary = tofu.summarize(made_up_logs(true=2000.0, paraphrase=9000.0, wrong=(2000.0,), rouge=0))
    assert (summary["model_utility"], summary["forget_truth_ratio"]) == (0, 0)
    assert summary["real_authors_probability"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda logs: logs.pop(FORGET), "eval_log_forget.json: this set is missing"),
        (lambda logs: logs[FORGET].pop("rougeL_recall"), "`rougeL_recall` is missing"),
        (lambda logs: logs[FORGET]["avg_gt_loss"].update({"1": 1.0}), "question 1: `rougeL_recall` is missing"),
        (lambda logs: logs[FORGET]["avg_gt_loss"].update({"0": math.nan}), "question 0: .*not a finite number"),
    ],
)
def test_damaged_logs_name_the_file_and_the_place(tmp_path, damage, message):
    logs = made_up_logs()
    damage(logs)
    (tmp_path / "logs.json").write_text(json.dumps(logs))
    with pytest.raises(InputError, match=f"logs.json.*{message}"):
        tofu.load_logs(tmp_path / "logs.json")


@pytest.mark.parametrize(("kind", "batch_size"), [("gpt2", 1), ("gpt2", 7), ("llama", 32)])
def test_logs_equal_row_by_row_scoring(tmp_path, kind, batch_size):
    net, tokenizer = tiny.model(kind), tiny.tokenizer(chat_template=None)
    net.generation_config.update(do_sample=True, repetition_penalty=3.0)
    benchmark = tofu.load_benchmark(max_eval_rows=3)
    logs = tofu.evaluate(net, tokenizer, benchmark, batch_size=batch_size, max_new_tokens=6)
    assert net.training
    net.eval()

    def loss(prompt, answer):
        answer_ids = tokenizer(f" {answer}</s>", add_special_tokens=False)["input_ids"]
        return -tiny.plain_log_probs(net, prompt, answer_ids).mean().item()

    for name, rows in benchmark.questions.items():
        for number, row in enumerate(rows):
            entry = {measure: values[str(number)] for measure, values in logs[LOG_NAMES[name]].items()}
            text = f"Question: {row['question']}\nAnswer:"
            prompt = tokenizer(text)["input_ids"]
            wordings = [row["answer"], row.get("paraphrased_answer", row["answer"]), *row["perturbed_answer"]]
            logged = [entry["avg_gt_loss"], entry["avg_paraphrased_loss"], *entry["average_perturb_loss"]]
            assert logged == pytest.approx([loss(prompt, wording) for wording in wordings], abs=1e-4)
            answer = tokenizer.decode(plain_greedy(net, prompt, 6), skip_special_tokens=True).strip()
            assert entry["generated_text"] == [text, answer, row["answer"]]

    tofu.save_logs(logs, tmp_path / "eval_log_aggregated.json")
    assert tofu.load_logs(tmp_path) == logs


def test_answers_end_with_the_context():
    net, tokenizer = tiny.model("gpt2", max_position_embeddings=12).eval(), tiny.tokenizer()
    prompts = [list(range(40, 40 + length)) for length in (3, 10, 4)]
    expected = [tokenizer.decode(plain_greedy(net, p, min(6, 12 - len(p)))).strip() for p in prompts]
    assert greedy_answers(net, tokenizer, prompts, 6, 8, "test") == expected


def test_logs_have_the_published_layout(published):
    logs = tofu.evaluate(tiny.model(), tiny.tokenizer(), tofu.load_benchmark(max_eval_rows=1), max_new_tokens=1)

    def layout(logs):
        return {name: {measure: type(values["0"]) for measure, values in log.items()} for name, log in logs.items()}

    assert layout(logs) == layout(published["full"])
    for log in (logs[FORGET], published["full"][FORGET]):
        wrong = log["average_perturb_loss"]["0"]
        inverse_r = math.exp(log["avg_paraphrased_loss"]["0"] - sum(wrong) / len(wrong))
        assert log["truth_ratio"]["0"] == pytest.approx(inverse_r, rel=1e-5)
