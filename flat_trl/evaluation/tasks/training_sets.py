"""What a task gives a comparison to train on."""

from dataclasses import dataclass

from datasets import Dataset
from transformers import PreTrainedTokenizerBase

from ...data.files.documents import Cutter
from ...data.prompts import PromptFormat
from ...data.texts import Text
from ...errors import InputError
from ...models.context import windows
from .. import privacy

_WINDOW = 2048  # the most tokens of a document that are fine-tuned on at once, as in MUSE


@dataclass
class Setup:
    """A task's rows.

    Attributes:
        forget: Rows of `prompt` and `rejected`, and `retain` the same of what a method may train on.
        training_sets: What the base model learns to become the `original` and the `retrained` one, if anything.
        validation_sets: The texts whose probability is drawn over training, under `forget` and `utility`.
        utility: The label of that second probability.
    """

    title: str
    forget: Dataset
    retain: Dataset | None
    training_sets: dict[str, list[Text]]
    validation_sets: dict[str, list[Text]]
    utility: str


@dataclass(frozen=True)
class SetupOptions:
    """How a comparison wants its rows. It `finetunes` if it makes the original model from a base model."""

    tokenizer: PreTrainedTokenizerBase
    context: int | None
    prompt_tokens: int
    answer_tokens: int
    retain_text: str | None
    finetunes: bool

    def refuse_retain_text(self, task: str) -> None:
        if self.retain_text:
            raise InputError(f"{task} has its own retain set. Leave out --retain_text.")

    def pieces(self, documents: list[str]) -> Dataset:
        """The documents as rows to unlearn or to keep."""
        cut = Cutter(self.tokenizer, self.prompt_tokens, self.answer_tokens)
        rows = [
            {"prompt": prompt, "rejected": piece, "document": True} for text in documents for prompt, piece in cut(text)
        ]
        if not rows:
            raise InputError(f"{self.retain_text} has no text. Check the file's name.")
        return PromptFormat().rows(Dataset.from_list(rows), self.tokenizer)

    def whole_texts(self, documents: list[str]) -> list[Text]:
        """The documents in windows, to fine-tune on or to score."""
        length = min(self.context or _WINDOW, _WINDOW)
        texts = privacy.encode(self.tokenizer, documents, "The documents")
        return numbered([part for text in texts for part in windows(text, length, length, self.tokenizer.bos_token_id)])


def numbered(texts: list[Text]) -> list[Text]:
    """The texts, each in a group of its own."""
    return [Text(text.ids, text.targets, number) for number, text in enumerate(texts)]
