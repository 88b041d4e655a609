"""The models of a TOFU experiment: what they are taught, and how they are evaluated."""

from pathlib import Path

from datasets import Dataset
from trl import ModelConfig

from ..config import FLATConfig
from ..data.encoding import Encoder
from ..data.lengths import Limits
from ..data.preference import prepare_dataset
from ..data.prompts import PromptFormat
from ..data.texts import Text
from ..evaluation import tofu
from ..evaluation.tofu.benchmark import Benchmark, Row
from ..evaluation.tofu.logs import Logs
from ..evaluation.tofu.measure import encode_answer, encode_sets
from ..storage import cache_key
from .model_store import ModelStore
from .options import with_templates
from .tofu_options import TofuOptions


class TofuModels(ModelStore):
    """Building this also checks every row."""

    def __init__(self, options: TofuOptions, args: FLATConfig, model_args: ModelConfig, benchmark: Benchmark) -> None:
        super().__init__(options, args, model_args)
        self.benchmark, self._max_new_tokens = benchmark, options.max_new_tokens
        self._encoder = Encoder(self.tokenizer)
        self._form = options.form().resolve(self.tokenizer)
        self._questions = encode_sets(benchmark, self._encoder, self._form, self.context)
        self.forget_dataset = with_templates(question_rows(benchmark.forget, self._form), "idk", args)
        limits = Limits(args.max_length, args.truncation_mode, self.context)
        prepare_dataset(self.forget_dataset, options.forget_split, self._encoder, limits)

    def taught(self, label: str, rows: list[Row]) -> str:
        """The folder of the base model fine-tuned on `rows`."""
        return self.finetuned("tofu", label, answer_texts(rows, self._encoder, self._form))

    def logs(self, label: str, name: str) -> Logs:
        """Evaluate a saved model. The logs of a cached model are cached with it."""
        file = None
        if Path(name).parent == self.cache:
            key = cache_key(self._questions, self._max_new_tokens, self.load_options(name))
            file = Path(name) / "logs" / f"{key}.json"
            if file.exists():
                return tofu.load_logs(file)
        print(f"Evaluating the {label} model", flush=True)
        logs = tofu.evaluate(
            self.load(name).to(self.args.device),
            self.tokenizer,
            self.benchmark,
            prompt_format=self._form.pattern,
            system_prompt=self._form.system_prompt,
            chat_template_kwargs=self._form.chat_template_kwargs,
            batch_size=self.args.per_device_eval_batch_size,
            max_new_tokens=self._max_new_tokens,
        )
        if file is not None:
            tofu.save_logs(logs, file)
        return logs


def question_rows(rows: list[Row], form: PromptFormat) -> Dataset:
    """TOFU's rows as a trainer takes them."""
    return Dataset.from_list(
        [{**form.question(row["question"]), "rejected": form.answer(row["answer"])} for row in rows]
    )


def answer_texts(rows: list[Row], encoder: Encoder, form: PromptFormat) -> list[Text]:
    return [encode_answer(row["question"], row["answer"], n, encoder, form) for n, row in enumerate(rows)]
