"""The flags that say which model a command measures, and where it runs."""

from dataclasses import dataclass

from ..errors import InputError, check_positive
from ..flags import option

DTYPES = ("float32", "bfloat16", "float16", "auto")


@dataclass
class LoadOptions:
    """Which model is measured, and where it runs."""

    model_name_or_path: str = option("", "The model or adapter to measure: a folder or a Hub name.")
    base_model_name_or_path: str | None = option(
        None, "The model under an adapter, if it is not where that says.", alias="--adapter_base"
    )
    tokenizer_name_or_path: str | None = option(None, "By default, that of the model. All models use it.")
    model_revision: str | None = option(None, "The branch, tag or commit of the model.")
    trust_remote_code: bool = option(False, "Run code that comes with a model.")
    dtype: str | None = option(None, f"One of {', '.join(DTYPES)}. By default as stored, and on a CPU float32.")
    attn_implementation: str | None = option(None, "As in transformers, such as sdpa or flash_attention_2.")
    load_in_4bit: bool = option(False, "Quantize the weights as QLoRA does. Needs the quantization extra.")
    device_map: str | None = option(None, "A device, or 'auto'. By default one process spreads a model over all GPUs.")
    use_cpu: bool = option(False, "Use no GPU.")
    cpu_threads: int | None = option(None, "Threads on a CPU. By default all cores, shared among the processes.")
    batch_size: int = option(8, "Rows in one forward pass. It changes the results only by rounding.")

    def __post_init__(self) -> None:
        if not self.model_name_or_path:
            raise InputError("Name the model to measure with --model_name_or_path.")
        if self.dtype not in (None, *DTYPES):
            raise InputError(f"Unknown --dtype {self.dtype!r}. Use one of {', '.join(DTYPES)}.")
        check_positive(batch_size=self.batch_size, cpu_threads=self.cpu_threads)
