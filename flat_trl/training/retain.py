"""Retain rows, and which of them goes with each forget row of an update."""

from collections.abc import Callable, Sequence
from typing import Any

from datasets import Dataset

from ..data.batches import read_batch
from ..data.preference import TOKEN_COLUMNS, with_placeholder
from ..data.sampling import shuffled_position
from ..data.texts import Text
from ..errors import InputError

_OPTIONAL = ("tools", "chat_template_kwargs", "document")


class RetainRows:
    """An endless, shuffled sequence of retain texts, read by position.

    A row's position comes from the step and its place in the global batch, so its partner is the same however the batch
    is split, and after a resume.
    """

    def __init__(
        self,
        dataset: Dataset,
        prepare: Callable[[Dataset, str, str], Dataset],
        collate: Callable[[Any], Any],
        seed: int,
        name: str = "retain_dataset",
    ) -> None:
        if not isinstance(dataset, Dataset):
            raise TypeError(
                f"{name} must be a `datasets.Dataset`, not {type(dataset).__name__}. Pick a split, or read "
                "part of a stream with `Dataset.from_list(list(stream.take(10_000)))`."
            )
        # `rejected` is what `load_forget_dataset` calls the answer in any file.
        answer = "completion" if "completion" in dataset.column_names else "rejected"
        if not {"prompt", answer} <= set(dataset.column_names):
            raise InputError(f"{name} needs `prompt` and `completion`. It has: {', '.join(dataset.column_names)}.")
        used = [column for column in ("prompt", answer, *_OPTIONAL) if column in dataset.column_names]
        rows = dataset.select_columns(used).rename_columns({answer: "rejected"} if answer != "rejected" else {})
        prepared = prepare(with_placeholder(rows), name, answer)
        self.rows = prepared
        self._rows = prepared.select_columns(TOKEN_COLUMNS)
        self._collate = collate
        self._seed = seed

    def __len__(self) -> int:
        return len(self._rows)

    def texts(self, positions: Sequence[int], first_group: int, draw: str = "retain") -> list[Text]:
        """The texts at `positions`. Each name of a `draw` has an order of its own."""
        numbers = [shuffled_position(f"{self._seed} {draw}", len(self), at) for at in positions]
        texts = read_batch(self._collate([self._rows[number] for number in numbers]))[0][len(numbers) :]
        return [Text(text.ids, text.targets, first_group + n) for n, text in enumerate(texts)]

    def sample(self, count: int) -> list[Text]:
        """At most `count` different texts."""
        return self.texts(range(min(len(self), count)), 0)

    def random_answers(self, forget: Sequence[Text], positions: Sequence[int], limit: int | None) -> list[Text]:
        """Each forget prompt with a retain row's completion, as much of it as fits in `limit` tokens."""
        texts = []
        for text, donor in zip(forget, self.texts(positions, 0, "random"), strict=True):
            prompt, answer = text.ids[: text.targets[0]], donor.ids[donor.targets[0] :]
            texts.append(Text.of(prompt, answer if limit is None else answer[: limit - len(prompt)], text.group))
        return texts
