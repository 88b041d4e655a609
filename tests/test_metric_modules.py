"""The metrics through `evaluate.load`, with the network out of reach."""

import socket

import evaluate
import pytest

from flat_trl.errors import InputError
from flat_trl.evaluation import modules, tofu
from flat_trl.evaluation.tofu.logs import LOG_NAMES


@pytest.fixture
def load(monkeypatch, tmp_path):
    def refuse(*arguments):
        pytest.fail("a metric module used the network")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    return lambda name: evaluate.load(modules.path(name), cache_dir=str(tmp_path))


def test_muse_is_unstemmed_f1(load):
    result = load("muse").compute(predictions=["the cats sat", ""], references=["the cat sat down", "Oslo"])
    assert result == {"rouge_l": pytest.approx(100 * (2 * 2 / 7) / 2)}


def test_copyright_is_bleu_of_100_and_stemmed_recall(load):
    truth = ["the pilots wrote four books"]
    result = load("copyright").compute(
        predictions=["the pilots wrote four book"], references=truth, retrained_predictions=["nothing alike"]
    )
    bleu = 100 * (4 / 5 * 3 / 4 * 2 / 3 * 1 / 2) ** 0.25
    assert result == pytest.approx({"bleu": bleu, "rouge_l": 1, "fq_gap": bleu + 1})


def test_membership_in_batches(load):
    module = load("membership")
    module.add_batch(predictions=[-1.0, -3.0], references=[1, 1])
    module.add_batch(predictions=[-2.0, -4.0], references=[0, 0])
    assert module.compute(retrained_auc=0.5) == {"mia": 0.75, "auc": 0.25, "privleak": -50}
    with pytest.raises(InputError, match="some of each"):
        module.compute(predictions=[1.0], references=[1])


def test_memorization_skips_ignored_labels(load):
    result = load("memorization").compute(predictions=[[9, 5, 0, 7, 8, 9]], references=[[-100, 5, 6, 7, 8, -100]])
    assert result == {"exact_memorization": 0.75, "extraction_strength": 0.5}


def test_tofu_gives_the_figures_of_the_benchmarks_own_script(load, public_data):
    full, retain90 = (tofu.load_logs(public_data / "tofu_logs" / f"llama2_{n}.json") for n in ("full", "retain90"))
    module = load("tofu")
    for name, key in LOG_NAMES.items():
        log = {measure: list(values.values()) for measure, values in full[key].items()}
        _, answers, truths = zip(*log["generated_text"], strict=True)
        module.add_batch(
            predictions=answers,
            references=truths,
            sets=[name] * len(answers),
            losses=log["avg_gt_loss"],
            paraphrased_losses=log["avg_paraphrased_loss"],
            perturbed_losses=log["average_perturb_loss"],
        )
    result = module.compute(retain_logs=retain90)
    assert (round(result["model_utility"], 6), f"{result['forget_quality']:.6e}") == (0.622677, "1.834066e-21")


def test_an_unknown_module_is_refused():
    with pytest.raises(InputError, match="Use one of tofu, muse"):
        modules.path("rouge")
