"""`flat-trl unlearn` on models as people have them."""

import copy
import json
from statistics import fmean

import pytest
import taught
import tiny
import torch
from peft import AutoPeftModelForCausalLM
from transformers import AutoModelForCausalLM

from flat_trl.errors import InputError
from flat_trl.unlearning import unlearn

QUICK = {"use_cpu": True, "disable_tqdm": True, "max_new_tokens": 8, "max_steps": 2, "preset": "paper"}


@pytest.fixture(scope="module")
def knowing():
    return taught.model(taught.FORGET + taught.RETAIN)


@pytest.fixture
def run(tmp_path, short_verdict):
    def run(**options):
        forget = taught.write(taught.FORGET, tmp_path / "forget.jsonl")
        return unlearn(
            tmp_path / "base", forget, tmp_path / "out", **{**QUICK, "overwrite_output_dir": True, **options}
        )

    return run


@pytest.mark.parametrize(
    ("options", "dtype"),
    [({}, "bfloat16"), ({"use_peft": True, "merge_adapter": True}, "bfloat16"), ({"save_dtype": "float32"}, "float32")],
)
def test_a_model_is_saved_as_it_came_and_measured_as_saved(run, tmp_path, knowing, options, dtype):
    taught.save(copy.deepcopy(knowing).bfloat16(), tmp_path / "base")
    result = run(learning_rate=3e-3, **options)
    assert json.loads((tmp_path / "out/config.json").read_text())["dtype"] == dtype
    before, after = ((tmp_path / name / "model.safetensors").stat().st_size for name in ("base", "out"))
    assert (before == after) == (dtype == "bfloat16")
    saved = AutoModelForCausalLM.from_pretrained(tmp_path / "out", dtype=torch.float32)
    expected = sum(taught.probabilities(saved, taught.FORGET)) / len(taught.FORGET)
    assert result["after"]["forget_probability"] == pytest.approx(expected, abs=1e-5)


def test_float16_forgets_as_float32_does(run, tmp_path, knowing):
    taught.save(knowing, tmp_path / "base")
    full = run(learning_rate=1e-2)["after"]["forget_probability"]
    with pytest.warns(UserWarning, match="vanish in float16"):
        half = run(learning_rate=1e-2, dtype="float16")["after"]["forget_probability"]
    assert half == pytest.approx(full, abs=0.01) and full < 0.9


def test_a_padding_token_beyond_the_embeddings_gives_way_to_the_end_token(run, tmp_path, knowing):
    tokenizer = copy.deepcopy(taught.tokenizer())
    tokenizer.add_special_tokens({"pad_token": "[PAD]"})
    knowing.save_pretrained(tmp_path / "base")
    tokenizer.save_pretrained(tmp_path / "base")
    run()
    assert AutoModelForCausalLM.from_pretrained(tmp_path / "out").config.pad_token_id == tokenizer.eos_token_id


def test_weights_without_a_tokenizer_take_one_by_name(run, tmp_path, knowing):
    knowing.save_pretrained(tmp_path / "base")
    taught.tokenizer().save_pretrained(tmp_path / "words")
    with pytest.raises(InputError, match=r"has no tokenizer.*--tokenizer_name_or_path"):
        run()
    assert run(tokenizer_name_or_path=str(tmp_path / "words"))["quick_checks"]["known_rows"] == 4


@pytest.mark.parametrize(
    ("kind", "lora"), [pytest.param("qwen2_moe", True, marks=pytest.mark.slow), ("mixtral", False)]
)
def test_a_mixture_of_experts_forgets(run, tmp_path, kind, lora):
    net = taught.teach(tiny.model(kind, vocab_size=len(taught.tokenizer())), taught.FORGET + taught.RETAIN, 60)
    taught.save(net, tmp_path / "base")
    # In a model 32 wide, an adapter has next to no unused direction, so it must be told what to keep.
    retain = taught.write(taught.RETAIN, tmp_path / "retain.jsonl") if lora else None
    result = run(preset="auto", use_peft=lora, retain=retain, anchor_samples=16, max_steps=90, drift_budget=4.0)
    saved = (AutoPeftModelForCausalLM if lora else AutoModelForCausalLM).from_pretrained(tmp_path / "out")
    assert result["before"]["forget_probability"] > 0.9
    assert max(taught.probabilities(saved, taught.FORGET)) < 0.5
    assert fmean(taught.probabilities(saved, taught.RETAIN)) > 0.5


def adapter_in(folder):
    config = json.loads((folder / "adapter_config.json").read_text())
    return config["r"], {name.rpartition(".")[2] for name in config["target_modules"]}


@pytest.mark.filterwarnings("ignore::flat_trl.errors.UnfinishedWarning")
def test_the_preset_shapes_an_adapter_unless_the_user_or_a_checkpoint_does(run, tmp_path):
    taught.save(tiny.model(vocab_size=len(taught.tokenizer()), hidden_size=40), tmp_path / "base")
    settings = {"preset": "auto", "use_peft": True, "anchor_samples": 8, "drift_budget": 100.0}
    run(**settings)
    assert adapter_in(tmp_path / "out") == (4 * 40, {"down_proj"})
    run(**settings, lora_r=3, save_strategy="steps", save_steps=1)
    rank, modules = adapter_in(tmp_path / "out")
    assert rank == 3 and {"q_proj", "down_proj"} < modules
    run(**settings, resume_from_checkpoint=str(tmp_path / "out/checkpoint-1"))
    assert adapter_in(tmp_path / "out") == (rank, modules)
