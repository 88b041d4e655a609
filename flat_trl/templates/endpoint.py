"""Asks an OpenAI-compatible server. What it says in an error is never shown: that may echo a question or the key."""

import json
import logging
from collections import deque
from collections.abc import Generator
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread
from typing import Any
from urllib.parse import urlsplit

from ..errors import InputError, needing_extra
from .address import api_key, is_loopback, key_variable
from .asking import MAX_NEW_TOKENS, TEMPERATURE, TOP_P, Reply, Request

with needing_extra("endpoint", "An endpoint"):
    import httpx2
    import openai

RETRIES = 6  # by the client, after 429, 5xx or silence. It waits as `Retry-After` says, else 0.5 s and doubling to 8 s.

_PROBE = Request("", "Say hello.", 0)
_PROBES = 3
_THOUGHT_TOKENS = 2048  # of further room, once a reply was cut off by its thought
_CONNECT_TIMEOUT = 10.0
_UNREACHABLE = "cannot be reached. Check the address, any certificate, and that the server is running."
_SAID = ("reasoning", "reasoning_content", "content", "refusal", "tool_calls")
_CUT_OFF = ("length", "content_filter", "abort", "error")
_NOT_OFFERED = (400, 404, 405, 422, 501)
_HEADERS = ("host", "accept", "accept-encoding", "connection", "content-length", "content-type", "user-agent")

logger = logging.getLogger(__name__)


def endpoint_replies(
    url: str, model: str, concurrency: int, timeout: float, queue: deque[Request]
) -> Generator[tuple[Request, Reply], None, None]:
    """Keep `concurrency` requests of `queue` under way, and yield the replies as they come."""
    endpoint = Endpoint(url, model, timeout)
    done: SimpleQueue[tuple[Request, Reply | Exception]] = SimpleQueue()

    def work(request: Request) -> None:
        try:
            done.put((request, endpoint.ask(request)))
        except Exception as error:
            done.put((request, error))

    with endpoint.client:
        endpoint.connect()
        running, failure = 0, None
        while running or (queue and not failure):
            while queue and not failure and running < concurrency:
                # Not an executor's threads, which Python waits for at exit: Ctrl-C would hang until their time-outs.
                Thread(target=work, args=(queue.popleft(),), daemon=True).start()
                running += 1
            request, reply = done.get()
            running -= 1
            if isinstance(reply, Exception):
                failure = failure or reply  # raised once the replies under way, which are paid for, are kept
            else:
                yield request, reply
        if failure:
            raise failure


class Endpoint:
    """Tells a fault of one row, which is a bad reply, from a fault of the server, which is an `InputError`."""

    def __init__(self, url: str, model: str, timeout: float) -> None:
        self.url = url
        self.model = model
        self.timeout = timeout
        self._key = api_key(url)
        self._served: list[str] = []
        self._noted: set[str] = set()
        self._refused: set[str] = set()  # the settings that the model does not take
        self._room = MAX_NEW_TOKENS
        # OpenAI has retired the name that the other servers know.
        self._limit_name = "max_completion_tokens" if key_variable(url) == "OPENAI_API_KEY" else "max_tokens"
        http = openai.DefaultHttpxClient(
            follow_redirects=False,  # the questions go to the host that the user named and to no other
            trust_env=not is_loopback(url),  # nor to a proxy on their way to this machine
            event_hooks={"request": [self._set_headers]},
        )
        self.client = openai.OpenAI(
            base_url=url, api_key="unused", timeout=timeout, http_client=http, on_retry=self._note_wait
        )

    def connect(self) -> None:
        """Refuse a wrong address at once, not after all the retries. A server need not list its models."""
        client = self.client.with_options(max_retries=0, timeout=_CONNECT_TIMEOUT)
        try:
            listing = client.get("/models", cast_to=httpx2.Response)
        except openai.APIError as error:
            if isinstance(error.__cause__, httpx2.ConnectError | httpx2.ConnectTimeout):
                raise InputError(f"The endpoint {self.url} {_UNREACHABLE}") from None
            return
        with suppress(ValueError, LookupError, TypeError):
            self._served = [str(model["id"]) for model in json.loads(listing.content)["data"]]

    def ask(self, request: Request) -> Reply:
        try:
            if (reply := self._complete(request, RETRIES)) is not None:
                return reply
            problem = "malformed"
        except openai.APIError as error:
            if not _may_be_the_row(error):
                raise self._explain(error) from None
            problem = "a server error"
        self._probe()
        return Reply(problem=problem)

    def generate(self, prompt: str | list[dict[str, Any]], tokens: int, **settings: Any) -> tuple[str, bool]:
        """All that the model says to a chat or after a text, with any thought or tool call, and whether it ended."""
        is_chat = not isinstance(prompt, str)
        body = {"messages": prompt, self._limit_name: tokens} if is_chat else {"prompt": prompt, "max_tokens": tokens}
        try:
            response = self._post(
                "/chat" * is_chat + "/completions", {"model": self.model, **body, **settings}, RETRIES
            )
            choice = json.loads(response.content)["choices"][0]
            parts = [choice["message"].get(key) for key in _SAID] if is_chat else [choice["text"]]
        except openai.APIError as error:
            raise self._explain(error) from None
        except (ValueError, LookupError, TypeError, AttributeError):
            raise self._explain(None) from None
        texts = [own if isinstance(own, str) else json.dumps(own, ensure_ascii=False) for own in parts if own]
        if is_chat and any(parts[:2]):  # in its tags again, as the model wrote it
            texts[0] = f"<think>{texts[0]}{'</think>' * any(parts[2:])}"
        return "\n".join(texts), choice.get("finish_reason") not in _CUT_OFF

    def completes_text(self) -> bool:
        """Whether the server has `/completions` beside its chat."""
        try:
            self._post("/completions", {"model": self.model, "prompt": _PROBE.text, "max_tokens": 1}, RETRIES)
        except openai.APIError as error:
            if getattr(error, "status_code", None) not in _NOT_OFFERED:
                raise self._explain(error) from None
            return False
        return True

    def _post(self, path: str, body: dict[str, Any], retries: int) -> httpx2.Response:
        """The client would pass on a malformed body unchecked, so the caller reads it."""
        return self.client.with_options(max_retries=retries).post(path, body=body, cast_to=httpx2.Response)

    def _probe(self) -> None:
        """Raise unless the server can answer something that holds no question."""
        failure = None
        for _ in range(_PROBES):
            try:
                if self._complete(_PROBE, 0) is not None:
                    return
            except openai.APIError as error:
                failure = error
                if getattr(error, "status_code", None) == 429 or isinstance(error, openai.APITimeoutError):
                    break
        raise self._explain(failure) from None

    def _complete(self, request: Request, retries: int) -> Reply | None:
        """The reply, or `None` for something that is no chat completion."""
        sampling = {"temperature": TEMPERATURE, "top_p": TOP_P, "seed": request.seed}
        body = {
            "model": self.model,
            "messages": [{"role": "user", "content": request.text}],
            **{name: value for name, value in sampling.items() if name not in self._refused},
            self._limit_name: (room := self._room),
        }
        try:
            response = self._post("/chat/completions", body, retries)
        except openai.BadRequestError as error:  # OpenAI's reasoning models refuse some of them, and name each
            if error.param not in sampling.keys() & body.keys():
                raise
            self._refused.add(error.param)
            return self._complete(request, retries)
        try:
            choice = json.loads(response.content)["choices"][0]
            text = choice["message"].get("content") or ""
            finish = choice.get("finish_reason")
            if isinstance(text, list):
                text = "".join(part["text"] for part in text if part["type"] == "text")
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            return None
        if not isinstance(text, str) or self._holds_key(text):
            return None
        # vLLM and Ollama put a thought in a field of its own, and count its tokens. Others hide it, or leave it in.
        thought = choice["message"].get("reasoning") or choice["message"].get("reasoning_content") or "<think>" in text
        if finish == "length" and (thought or not text) and room == MAX_NEW_TOKENS:
            self._room = MAX_NEW_TOKENS + _THOUGHT_TOKENS
            return self._complete(request, retries)
        # Servers have their own words for a proper end, such as TGI's "eos_token".
        return Reply(text, "cut off" if finish in _CUT_OFF else None)

    def _note_wait(self, event: openai.RetryEvent) -> None:
        """Say why nothing moves, once for each cause."""
        cause = f"HTTP {event.status_code}" if event.status_code else event.reason
        if cause not in self._noted:
            self._noted.add(cause)
            logger.warning("A request to %s failed (%s). Trying again in %.1f s.", self.url, cause, event.planned_delay)

    def _holds_key(self, text: str) -> bool:
        return self._key is not None and len(self._key) >= 8 and self._key in text  # a shorter one is a placeholder

    def _set_headers(self, request: Any) -> None:
        # The client adds what it finds in OPENAI_ORG_ID, OPENAI_CUSTOM_HEADERS and the like, whatever the host.
        if key_variable(self.url) != "OPENAI_API_KEY":
            for name in set(request.headers) - set(_HEADERS):
                del request.headers[name]
        request.headers.pop("authorization", None)
        if self._key:
            request.headers["authorization"] = f"Bearer {self._key}"

    def _explain(self, error: openai.APIError | None) -> InputError:
        status = getattr(error, "status_code", 0)
        variable = key_variable(self.url)
        base = "" if urlsplit(self.url).path.endswith("/v1") else " The URL of most servers ends in /v1."
        if error is None:
            cause = f"does not reply with chat completions. Check that it is an OpenAI-compatible server.{base}"
        elif isinstance(error, openai.APITimeoutError):
            cause = f"gave no reply within {self.timeout:g} s. Raise the time-out, or lower the batch size."
        elif not status:
            cause = _UNREACHABLE
        elif status < 400:
            cause = f"redirects to another address (HTTP {status}). Give that one as the endpoint."
        elif status in (401, 403):
            cause = (
                f"refused the key in {variable} (HTTP {status}). Set it to one that may use {self.model}."
                if self._key
                else f"needs a key (HTTP {status}). Put it in the environment variable {variable}."
            )
        elif status in (402, 429):
            cause = f"reports a rate limit or a spent quota (HTTP {status}). Lower the batch size, or run again later."
        elif status < 500:
            cause = f"refused to run {self.model} (HTTP {status}). Name a model that it serves{self._listing()}.{base}"
        else:
            cause = f"keeps failing to run {self.model} (HTTP {status}). See the server's log, then run again."
        return InputError(f"The endpoint {self.url} {cause}")

    def _listing(self) -> str:
        names = [name for name in self._served if name.isprintable() and len(name) < 200 and not self._holds_key(name)]
        return f", such as {', '.join(names[:5])}" if names else ""


def _may_be_the_row(error: openai.APIError) -> bool:
    """Whether one question alone could cause `error`, by being too long or by tripping a filter or a bug."""
    status = getattr(error, "status_code", None)
    return status is None or status in (400, 408, 413, 422) or status >= 500
