"""The models of a TOFU experiment: loads them, fine-tunes those that are missing, and evaluates them."""

import os
from pathlib import Path
from typing import Any

from accelerate.utils import release_memory
from datasets import Dataset
from peft import PeftModel
from transformers import AutoConfig, AutoTokenizer, TrainingArguments, set_seed
from trl import ModelConfig

from .._trl import create_model_from_path
from ..config import FLATConfig
from ..data.encoding import Encoder
from ..data.lengths import Limits
from ..data.preference import prepare_dataset
from ..errors import InputError, name_rows
from ..evaluation import tofu
from ..evaluation.tofu.benchmark import Benchmark, Row
from ..evaluation.tofu.logs import Logs
from ..evaluation.tofu.measure import encode_answer, encode_sets
from ..models import context_limit, disable_dropout
from ..storage import cache_key, cache_root, check_writable, model_identity
from ..templates import add_templates
from .finetuning import finetune
from .tofu_options import TofuOptions

# The settings of unlearning that also shape a fine-tuned model.
_SHARED_SETTINGS = (
    "per_device_train_batch_size",
    "gradient_accumulation_steps",
    "weight_decay",
    "bf16",
    "fp16",
    "optim",
    "seed",
)
# And those that say only how it is run.
_RUN_SETTINGS = ("use_cpu", "activation_checkpointing", "disable_tqdm", "dataloader_pin_memory", "ddp_timeout")


class TofuModels:
    """Building this checks every model name and every row, so that a mistake shows before the long work."""

    def __init__(self, options: TofuOptions, args: FLATConfig, model_args: ModelConfig, benchmark: Benchmark) -> None:
        self.options, self.args, self.model_args, self.benchmark = options, args, model_args, benchmark
        self.cache = cache_root(options.cache_dir)
        if options.base_model_name_or_path:
            check_writable(self.cache, "--cache_dir")
        names = (model_args.model_name_or_path, options.base_model_name_or_path, options.retrained_model_name_or_path)
        self._first = next(name for name in names if name)
        contexts = [context_limit(self._open(AutoConfig, name)) for name in names if name]
        self._context = min(filter(None, contexts), default=None)
        self.tokenizer = self._open(AutoTokenizer, options.tokenizer_name_or_path or self._first)
        self._encoder = Encoder(self.tokenizer)
        self._form = options.form().resolve(self.tokenizer)
        self._questions = encode_sets(benchmark, self._encoder, self._form, self._context)

        form = self._form
        rows = [{**form.question(row["question"]), "rejected": form.answer(row["answer"])} for row in benchmark.forget]
        self.forget_dataset = add_templates(Dataset.from_list(rows), seed=args.seed)
        limits = Limits(args.max_length, args.truncation_mode, self._context)
        prepare_dataset(self.forget_dataset, options.forget_split, self._encoder, limits)

    def load_options(self, name: str) -> dict[str, Any]:
        """The arguments of `from_pretrained` for one of the models."""
        return {
            "dtype": self.model_args.dtype,
            "attn_implementation": self.model_args.attn_implementation,
            **self._hub_options(name),
            **(self.args.model_init_kwargs or {}),
        }

    def _hub_options(self, name: str) -> dict[str, Any]:
        revision = self.model_args.model_revision if name == self._first else None
        return {"revision": revision, "trust_remote_code": self.args.trust_remote_code}

    def _open(self, loader: Any, name: str) -> Any:
        try:
            return loader.from_pretrained(name, **self._hub_options(name))
        except (OSError, ValueError) as error:
            raise InputError(
                f"{name} cannot be loaded. Give a model's folder or its Hub name; for a gated model, accept its "
                f"licence and run `hf auth login`.\n{error}"
            ) from error

    def load(self, name: str, adapter: str | None = None) -> Any:
        """Load a model on the CPU, with an adapter if one is given."""
        release_memory()  # a finished trainer holds its model through reference cycles
        model = create_model_from_path(name, **{**self.load_options(name), "device_map": None})
        return model if adapter is None else PeftModel.from_pretrained(model, adapter, torch_device="cpu")

    def finetuned(self, label: str, rows: list[Row]) -> str:
        """Return the folder of the base model fine-tuned on `rows`, and train it unless it is cached."""
        base = self.options.base_model_name_or_path
        assert base is not None
        texts = [
            encode_answer(row["question"], row["answer"], n, self._encoder, self._form) for n, row in enumerate(rows)
        ]
        if too_long := [n for n, text in enumerate(texts) if self._context and len(text.ids) > self._context]:
            raise InputError(
                f"{name_rows('The retain split', too_long)}: longer than the model's {self._context} positions. "
                "Shorten the rows."
            )
        settings = {name: getattr(self.args, name) for name in _SHARED_SETTINGS}
        settings.update(
            learning_rate=self.options.finetune_learning_rate, num_train_epochs=self.options.finetune_epochs
        )
        key = cache_key(
            model_identity(base),
            self.load_options(base),
            texts,
            settings,
            self.args.world_size,
            self.args.disable_dropout,
        )
        folder = self.cache / f"tofu-{key}"

        cached = folder.is_dir()
        state = self.args.distributed_state
        state.wait_for_everyone()
        if cached:
            state.print(f"Using the cached {label} model in {folder}")
            return str(folder)
        state.print(f"Fine-tuning {base} on {len(rows)} rows into the {label} model, to be cached in {folder}")
        settings.update({name: getattr(self.args, name) for name in _RUN_SETTINGS})
        args = TrainingArguments(
            f"{folder}.partial-{os.getpid()}",
            save_strategy="no",
            logging_strategy="epoch",
            report_to="none",
            remove_unused_columns=False,
            **settings,
        )
        set_seed(args.seed)
        model = self.load(base)
        if self.args.disable_dropout:
            disable_dropout(model)
        finetune(model, self.tokenizer, texts, args, folder)
        return str(folder)

    def logs(self, label: str, name: str, adapter: str | None = None) -> Logs:
        """Evaluate a saved model. The logs of a cached model are cached with it."""
        file = None
        if adapter is None and Path(name).parent == self.cache:
            key = cache_key(self._questions, self.options.max_new_tokens, self.load_options(name))
            file = Path(name) / "logs" / f"{key}.json"
            if file.exists():
                return tofu.load_logs(file)
        print(f"Evaluating the {label} model", flush=True)
        logs = tofu.evaluate(
            self.load(name, adapter).to(self.args.device),
            self.tokenizer,
            self.benchmark,
            prompt_format=self._form.pattern,
            system_prompt=self._form.system_prompt,
            chat_template_kwargs=self._form.chat_template_kwargs,
            batch_size=self.args.per_device_eval_batch_size,
            max_new_tokens=self.options.max_new_tokens,
        )
        if file is not None:
            tofu.save_logs(logs, file)
        return logs
