"""The precision and the batch size that `unlearn` chooses, and what it says when memory runs out."""

from types import SimpleNamespace

import pytest
import taught
import tiny
import torch
from transformers import LlamaConfig

from flat_trl import FLATTrainer
from flat_trl.errors import InputError
from flat_trl.models.memory import Shape
from flat_trl.unlearning import sizing, unlearn
from flat_trl.unlearning.options import parse

LLAMA_8B = LlamaConfig(
    vocab_size=128256, hidden_size=4096, intermediate_size=14336, num_hidden_layers=32, num_key_value_heads=8
)


def chosen(monkeypatch, gigabytes, *flags, row_tokens=200, native_bfloat16=False):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx512_bf16": native_bfloat16})
    monkeypatch.setattr(sizing, "free_bytes", lambda *_, **__: int(gigabytes * 1e9))
    required = ["--model_name_or_path", "m", "--forget", "f", "--output_dir", "o", "--use_cpu"]
    options, args, model_args = parse([*required, "--activation_checkpointing", *flags])
    source = SimpleNamespace(config=LLAMA_8B, stored_dtype=torch.bfloat16)
    args, model_args = sizing.sized(args, model_args, source, options.left_open, row_tokens, None)
    return model_args.dtype, args.per_device_train_batch_size, args.gradient_accumulation_steps


def test_the_shape_has_the_published_number_of_weights():
    shape = Shape.of(LLAMA_8B)
    assert shape.body + shape.ends == 8_030_261_248


@pytest.mark.filterwarnings("error")
def test_what_fits_is_chosen_and_the_update_stays_the_same(monkeypatch):
    assert chosen(monkeypatch, 80, "--use_peft") == ("float32", 4, 1)
    assert chosen(monkeypatch, 80, "--use_peft", native_bfloat16=True) == ("bfloat16", 4, 1)
    assert chosen(monkeypatch, 24, "--use_peft") == ("bfloat16", 4, 1)
    assert chosen(monkeypatch, 11, "--use_peft", "--load_in_4bit")[0] == "bfloat16"
    dtype, batch, accumulation = chosen(monkeypatch, 24, "--use_peft", row_tokens=4000)
    assert dtype == "bfloat16" and batch < 4 == batch * accumulation


def test_what_the_user_set_stays_and_a_warning_says_what_is_left_to_try(monkeypatch):
    with pytest.warns(
        UserWarning, match=r"may not fit.*--dtype bfloat16; --per_device_train_batch_size 1 --\w+ 4.*--use_peft"
    ):
        assert chosen(monkeypatch, 24, "--dtype", "float32", "--per_device_train_batch_size", "4") == ("float32", 4, 1)


@pytest.mark.parametrize("error", [torch.OutOfMemoryError("CUDA"), RuntimeError("MPS backend out of memory")])
def test_running_out_says_what_to_set(tmp_path, monkeypatch, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(FLATTrainer, "training_step", fail)
    files = tiny.saved_model(tmp_path / "model"), taught.write(taught.FORGET, tmp_path / "a.jsonl"), tmp_path / "out"
    with pytest.raises(InputError, match=r"ran out of memory.*--gradient_accumulation_steps 8.*--load_in_4bit"):
        unlearn(*files, preset="paper", use_cpu=True)
