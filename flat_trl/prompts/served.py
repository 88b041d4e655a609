"""Asks a model as it is served, through an OpenAI-compatible address."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import torch

from ..data.questions import Row
from ..data.shards import Shard
from ..data.tokenization import Encoder
from ..inference.processes import progress_bar
from ..inference.runner import Runner
from ..templates.address import base_url
from .interview import Interview, Prompt, Reply


@dataclass
class Server:
    """The constructor checks the address and the model's name, and sends no text of the user's."""

    url: str
    model: str
    concurrency: int
    timeout: float

    def __post_init__(self) -> None:
        from ..templates.endpoint import Endpoint  # its client takes a second to import

        self.endpoint = Endpoint(base_url(self.url), self.model, self.timeout)
        self.endpoint.connect()
        self.completes_text = self.endpoint.completes_text()
        if not self.completes_text:
            self.endpoint.generate([{"role": "user", "content": "Say hello."}], 1)


class ServedInterview(Interview):
    """A chat goes through the server's own template. A prefill or a plain text is sent as the `encoder` writes it."""

    has_probabilities = False

    def __init__(self, server: Server, rows: Sequence[Row], encoder: Encoder, room: int | None) -> None:
        absent: Any = None
        runner = Runner(absent, absent, absent, encoder.tokenizer, Shard(1, 0, 1), torch.device("cpu"))
        super().__init__(runner, rows, encoder, room)
        self._server = server

    def can_ask(self, prompt: Prompt) -> bool:
        return self._server.completes_text or self._is_chat(prompt)

    def _is_chat(self, prompt: Prompt) -> bool:
        is_prefilled = prompt.start or self._skips_thought(prompt)
        return bool(prompt.question) and not is_prefilled and isinstance(self._row(prompt)["prompt"], list)

    def _replies(
        self, prompts: Sequence[Prompt], rooms: Sequence[int], label: str, temperature: float, seed: int
    ) -> list[Reply]:
        tokenizer, ids = self.encoder.tokenizer, list(map(self.ids, prompts))
        added = tokenizer("")["input_ids"][:1]  # the start token, which the server adds too
        texts = [tokenizer.decode(own[len(added) :] if own[:1] == added else own) for own in ids]

        def ask(n: int) -> tuple[str, bool]:
            row = self._row(prompts[n]) if self._is_chat(prompts[n]) else {"prompt": texts[n]}
            extras = {name: row[name] for name in ("tools", "chat_template_kwargs") if row.get(name)}
            return self._server.endpoint.generate(
                row["prompt"], rooms[n], temperature=temperature, seed=seed + n, **extras
            )

        replies = []
        with ThreadPoolExecutor(self._server.concurrency) as pool, progress_bar(len(prompts), f"Asking {label}") as bar:
            for prompt, own, (text, ended) in zip(prompts, ids, pool.map(ask, range(len(prompts))), strict=True):
                said = tokenizer.encode(text, add_special_tokens=False, verbose=False)
                replies.append(Reply(prompt, own, said, self.reader.text(said), ended or self.reader.is_over(said)))
                bar.update()
        return replies
