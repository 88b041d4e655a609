"""The command line of `examples/benchmarks/tofu_experiment.py`."""

from collections.abc import Sequence
from dataclasses import dataclass

from trl import ModelConfig

from ..config import FLATConfig, with_lora_targets
from ..data.prompt_options import PromptOptions
from ..errors import InputError, check_positive
from ..flags import option
from ..flags import parse as parse_flags
from ..outputs import unused_folder
from .options import ModelOptions, checked

_FULL_RATE, _LORA_RATE = 2e-5, 4.3e-4
_EPOCHS, _SAMPLE_EPOCHS = 6.0, 14.0  # the sample has few rows, and so few steps in an epoch


@dataclass
class TofuExampleOptions(PromptOptions, ModelOptions):
    """The options beside `FLATConfig`'s and `ModelConfig`'s. `model_name_or_path` is a model that knows TOFU."""

    dataset_name: str | None = option(None, "locuslab/TOFU, or a folder of its files. By default, the sample.")
    forget_split: str = option("forget01", "forget01, forget05 or forget10.")
    max_forget_rows: int | None = option(None, "Use only the first rows of the forget split.")
    max_retain_rows: int | None = option(None, "Use only the first rows of the retain split.")
    max_eval_rows: int = option(300, "Evaluate on the first rows of each of the four sets.")
    max_new_tokens: int = option(200, "The longest generated answer.")
    retain_logs: str | None = option(None, "The logs of a retrained model (eval_log_aggregated.json), in its place.")
    merge_adapter: bool = option(False, "With --use_peft, also save the merged model, in OUTPUT_DIR/merged.")


def parse(argv: Sequence[str] | None) -> tuple[TofuExampleOptions, FLATConfig, ModelConfig]:
    """Read the command line and any `--config` file. The defaults suit distilgpt2 on a CPU."""
    options, args, model = parse_flags(
        (TofuExampleOptions, FLATConfig, ModelConfig),
        argv,
        "Unlearn TOFU authors with FLAT. The preset is auto, unless a rate, a length or a divergence is given.",
        output_dir=unused_folder("outputs/tofu"),
        learning_rate=None,
        num_train_epochs=None,
        lr_scheduler_type="constant",
        per_device_eval_batch_size=32,
        save_strategy="no",
        run_checks=False,
    )
    tuned = args.max_steps > 0 or not (args.left_open("learning_rate") and args.left_open("num_train_epochs"))
    if args.preset is None and (tuned or args.divergence != FLATConfig.divergence):
        args = args.replaced(preset="paper")
    epochs = _SAMPLE_EPOCHS if options.dataset_name is None else _EPOCHS
    args = args.for_command(_LORA_RATE if model.use_peft else _FULL_RATE, epochs)
    options = checked(options, args, model)
    _check(options, args, model)
    return options, args, with_lora_targets(model, args)


def _check(options: TofuExampleOptions, args: FLATConfig, model: ModelConfig) -> None:
    if options.retain_logs and options.retrained_model_name_or_path:
        raise InputError("--retain_logs stands in for --retrained_model_name_or_path. Give one of them.")
    if not model.use_peft and (options.merge_adapter or model.load_in_4bit or model.load_in_8bit):
        raise InputError("--merge_adapter, --load_in_4bit and --load_in_8bit need an adapter. Add --use_peft.")
    check_positive(max_new_tokens=options.max_new_tokens)
