"""An endpoint's URL, and the one key that may be sent to it."""

import ipaddress
import os
from urllib.parse import urlsplit

from ..errors import InputError

_EXAMPLE = "Give the server's base URL, such as http://localhost:8000/v1."


def base_url(endpoint: str) -> str:
    """The URL that `/chat/completions` is added to. A refused one is not quoted, as it may hold a password."""
    try:
        parts = urlsplit(endpoint.strip())
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or any(c.isspace() or c == "\\" or not c.isprintable() for c in endpoint.strip()):
        raise InputError(f"The endpoint is not an http:// or https:// address. {_EXAMPLE}")
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise InputError(f"The endpoint has a login or a query in it. {_EXAMPLE} Put its key in FLAT_TRL_API_KEY.")
    path = parts.path.rstrip("/").removesuffix("/chat/completions")
    return f"{parts.scheme}://{parts.netloc}{path or '/v1'}"


def key_variable(url: str) -> str:
    """The environment variable for this endpoint's key. People keep a service's key set while they use others."""
    parts = urlsplit(url)
    host = f".{parts.hostname}" if parts.scheme == "https" else ""
    if host.endswith((".huggingface.co", ".endpoints.huggingface.cloud")):
        return "HF_TOKEN"
    return "OPENAI_API_KEY" if host.endswith(".api.openai.com") else "FLAT_TRL_API_KEY"


def api_key(url: str) -> str | None:
    variable = key_variable(url)
    if variable == "HF_TOKEN":
        from huggingface_hub import get_token

        key = get_token() or ""  # the variable, or what `hf auth login` saved
    else:
        key = os.environ.get(variable, "").strip()
    if not (key.isascii() and key.isprintable()):  # the HTTP library's own complaint would quote it
        raise InputError(f"{variable} holds a line break or another character that no key has. Set it again.")
    return key or None


def is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
