"""Turns a prompt and its responses into the tokens that `DPOTrainer` would train on."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from transformers import PreTrainedTokenizerBase, ProcessorMixin
from trl import prepare_multimodal_messages

from ..errors import InputError
from .conversations import parted, pinned_date
from .texts import common_length

Content = str | list[dict[str, Any]]  # plain text, or chat messages


class Encoded(NamedTuple):
    """`merged` says that the prompt's last tokens changed when a response followed, and so count as response."""

    prompt_ids: list[int]
    response_ids: list[list[int]]
    merged: bool


def tokenizer_of(processing_class: PreTrainedTokenizerBase | ProcessorMixin) -> Any:
    """Return the tokenizer itself, or the one inside a processor."""
    if isinstance(processing_class, ProcessorMixin):
        return processing_class.tokenizer
    if isinstance(processing_class, PreTrainedTokenizerBase):
        return processing_class
    raise TypeError(f"`processing_class` must be a tokenizer or a processor, not {type(processing_class).__name__}.")


class Encoder:
    """Tokenizes as `DPOTrainer` does, except that the tokenizer never doubles a BOS or EOS that the text has.

    A chat's prompt is always as the model is asked it, and has a fixed date.

    Attributes:
        thought_tag: How the original model opens a thought that its template does not announce, once it has been asked.
    """

    thought_tag: str | None = None

    def __init__(self, processing_class: PreTrainedTokenizerBase | ProcessorMixin) -> None:
        self.processing_class = processing_class
        self.tokenizer = tokenizer_of(processing_class)
        probe = self.tokenizer("a")["input_ids"]
        wraps = len(probe) > len(self.tokenizer("a", add_special_tokens=False)["input_ids"])
        self._adds_bos = wraps and probe[0] == self.tokenizer.bos_token_id
        self._adds_eos = wraps and probe[-1] == self.tokenizer.eos_token_id

    def prompt(self, row: Mapping[str, Any]) -> list[int]:
        """The tokens from which the model generates its answer to `row["prompt"]`."""
        return self._encode(row["prompt"], row, add_generation_prompt=True)

    def __call__(self, row: Mapping[str, Any], responses: Sequence[Content]) -> Encoded:
        """Tokenize each response together with `row["prompt"]`, and split where the prompt's own tokens stop."""
        answers: Any = responses  # of the prompt's own kind
        if not isinstance(row["prompt"], str):
            return Encoded(
                *parted(lambda own, asks: self._encode(own, row, add_generation_prompt=asks), row["prompt"], answers)
            )
        prompt_ids = self.prompt(row)
        wholes = [self._encode(row["prompt"] + self._ended(response), row) for response in answers]
        split = common_length([prompt_ids, *wholes])
        return Encoded(prompt_ids[:split], [ids[split:] for ids in wholes], split < len(prompt_ids))

    def _ended(self, response: str) -> str:
        eos = self.tokenizer.eos_token
        if eos is None:
            raise InputError("The tokenizer has no end-of-sequence token. Set `tokenizer.eos_token`.")
        return response.rstrip() if response.rstrip().endswith(eos) else response + eos

    def _encode(self, content: Content, row: Mapping[str, Any], **options: Any) -> list[int]:
        if isinstance(content, str):
            ids = self.tokenizer(content, verbose=False)["input_ids"]
            if self._adds_bos and content.startswith(self.tokenizer.bos_token):
                ids = ids[1:]
            return ids[:-1] if self._adds_eos else ids

        tools = row.get("tools")
        tools = json.loads(tools) if isinstance(tools, str) else tools
        # Some templates write their tool instructions even for an empty list.
        variables = row.get("chat_template_kwargs") or {}
        options = {"tools": tools or None, **pinned_date(self.processing_class), **variables, **options}
        is_processor = self.processing_class is not self.tokenizer
        messages = prepare_multimodal_messages(content) if is_processor else content
        encoded = self.processing_class.apply_chat_template(messages, tokenize=True, return_dict=True, **options)
        return encoded["input_ids"][0] if is_processor else encoded["input_ids"]
