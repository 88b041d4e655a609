"""The precision and the batch size that `unlearn` chooses, and what it says when memory runs out."""

from types import SimpleNamespace

import pytest
import taught
import tiny
import torch
from transformers import LlamaConfig
from trl import ModelConfig

from flat_trl import FLATTrainer
from flat_trl._transformers import CHECKPOINTING
from flat_trl.errors import InputError
from flat_trl.models import memory
from flat_trl.models.loading import weight_options
from flat_trl.models.measuring import fitting_batch_size
from flat_trl.models.memory import Shape
from flat_trl.models.options import LoadOptions
from flat_trl.unlearning import unlearn
from flat_trl.unlearning.options import parse
from flat_trl.unlearning.sizing import Sizing

CARD_OF_24 = 24.9  # GB that are free of 24 GiB, beside CUDA itself
LLAMA_8B = LlamaConfig(
    vocab_size=128256, hidden_size=4096, intermediate_size=14336, num_hidden_layers=32, num_key_value_heads=8
)


def chosen(monkeypatch, gigabytes, *flags, row_tokens=100, device="cuda", stored=torch.bfloat16):
    """The dtype, the rows of a pass, the passes of a step, and the rows in generation."""
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx512_bf16": device == "new cpu"})
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda **_: device == "cuda")
    monkeypatch.setattr(memory, "free_bytes", lambda *_, **__: int(gigabytes * 1e9))
    required = ["--model_name_or_path", "m", "--forget", "f", "--output_dir", "o", "--use_cpu"]
    options, args, model_args = parse([*required, f"--{CHECKPOINTING}", *flags])
    source = SimpleNamespace(config=LLAMA_8B, stored_dtype=stored, trusts_code=False, stored_bits=None)
    with monkeypatch.context() as patch:
        patch.setattr(type(args), "device", torch.device(device.split()[-1]), raising=False)
        args, model_args = Sizing(source, options.left_open, row_tokens, None, options.merge_adapter).chosen(
            args, model_args
        )
    sizes = args.per_device_train_batch_size, args.gradient_accumulation_steps, args.per_device_eval_batch_size
    return model_args.dtype, *sizes


def test_the_shape_has_the_published_number_of_weights():
    shape = Shape.of(LLAMA_8B)
    assert shape.body + shape.ends == 8_030_261_248


@pytest.mark.filterwarnings("error::UserWarning")
def test_what_fits_is_chosen_and_the_update_stays_the_same(monkeypatch):
    assert chosen(monkeypatch, 84) == chosen(monkeypatch, 50) == ("bfloat16", 4, 1, 32)
    assert chosen(monkeypatch, CARD_OF_24)[:3] == ("bfloat16", 4, 1)
    assert chosen(monkeypatch, 84, stored=None)[0] == chosen(monkeypatch, 84, device="old cuda")[0] == "float32"
    assert chosen(monkeypatch, 84, "--use_peft", stored=torch.float16)[0] == "float16"
    assert chosen(monkeypatch, 84, device="cpu") == ("float32", 4, 1, 8)
    assert chosen(monkeypatch, 84, device="new cpu")[0] == "bfloat16"
    assert chosen(monkeypatch, 16, "--use_peft", "--load_in_4bit")[0] == "bfloat16"
    _, batch, accumulation, _ = chosen(monkeypatch, CARD_OF_24, "--use_peft", row_tokens=2000)
    assert batch < 4 == batch * accumulation


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("gigabytes", "flags"), [(CARD_OF_24, ["--dtype", "float32"]), (16, []), (CARD_OF_24, ["--preset", "paper"])]
)
def test_what_cannot_fit_is_refused_with_flags_that_do_fit(monkeypatch, gigabytes, flags):
    with pytest.raises(InputError, match="It would fit with: ") as refusal:
        chosen(monkeypatch, gigabytes, *flags)
    cure = str(refusal.value).partition("with: ")[2].split()
    assert chosen(monkeypatch, gigabytes, *(flags if flags[:1] != ["--dtype"] else []), *cure)[0] == "bfloat16"
    with pytest.raises(InputError, match="No flag makes it fit"):
        chosen(monkeypatch, 4, *flags)


def test_a_merged_result_must_fit_unquantised(monkeypatch):
    with pytest.raises(InputError, match="judged unquantised"):
        chosen(monkeypatch, 13, "--use_peft", "--load_in_4bit", "--merge_adapter")
    assert chosen(monkeypatch, CARD_OF_24, "--use_peft", "--load_in_4bit", "--merge_adapter")[0] == "bfloat16"


def test_4_bits_compute_in_half_precision_where_the_precision_is_left_to_the_file():
    options = weight_options(ModelConfig(dtype="auto", load_in_4bit=True), quantized=True)
    assert options["quantization_config"].bnb_4bit_compute_dtype == torch.bfloat16


def test_an_audit_takes_the_batch_that_fits_or_is_refused(monkeypatch):
    def size(gigabytes, **options):
        monkeypatch.setattr(memory, "free_bytes", lambda *_, **__: int(gigabytes * 1e9))
        source = SimpleNamespace(config=LLAMA_8B, trusts_code=False, stored_bits=None, adapter=None)
        return fitting_batch_size(source, LoadOptions("m", dtype="bfloat16", **options), torch.device("cuda"), None)

    assert size(84) == 32 and size(CARD_OF_24) == 8 and size(12, load_in_4bit=True) >= 4
    with pytest.raises(InputError, match=r"would fit with: --load_in_4bit$"):
        size(12)


@pytest.mark.parametrize("error", [torch.OutOfMemoryError("CUDA"), RuntimeError("MPS backend out of memory")])
def test_running_out_says_what_to_set(tmp_path, monkeypatch, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(FLATTrainer, "training_step", fail)
    files = tiny.saved_model(tmp_path / "model"), taught.write(taught.FORGET, tmp_path / "a.jsonl"), tmp_path / "out"
    with pytest.raises(InputError, match=r"ran out of memory.*--gradient_accumulation_steps 8.*--load_in_4bit"):
        unlearn(*files, preset="paper", use_cpu=True)
