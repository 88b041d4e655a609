"""A stand-in for the Hugging Face Hub on loopback, which the real client talks to. It keeps all that it is sent."""

import base64
import hashlib
import json
import re
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import pytest
import transformers.utils.hub
from huggingface_hub import constants

TOKEN, READ_TOKEN, USER = "hf_stand_in_write", "hf_stand_in_read", "me"
_REPO = r"([^/]+/[^/]+)"


class Refusal(Exception):
    def __init__(self, status, code=None):
        self.status, self.code = status, code


@dataclass
class Repo:
    private: bool = False
    gated: bool = False
    branches: dict = field(default_factory=lambda: {"main": {}})  # each maps paths to bytes
    commits: list = field(default_factory=list)  # the message, and the files after it


class Hub:
    def __init__(self):
        self.repos, self.large_files, self.received = {}, {}, []
        self.before_commit = lambda: None  # a test may wait here, or raise a `Refusal`
        self.url = None

    def add(self, name, folder, **settings):
        self.repos[name] = Repo(branches={"main": {p.name: p.read_bytes() for p in folder.iterdir()}}, **settings)

    def files(self, name, branch="main"):
        return self.repos[name].branches[branch]

    def saw(self, text):
        """Whether `text` was in any request, or in any file decoded from one."""
        return any(text.encode() in data for data in self.received)

    def refuse_commits(self):
        def refuse():
            raise Refusal(503)

        self.before_commit = refuse

    def answer(self, method, path, body, token):
        routes = [
            ("POST", "/api/repos/create", self._create),
            ("POST", "/api/validate-yaml", lambda body: {}),
            ("GET", f"/api/models/{_REPO}/auth-check/write", lambda body, name: {}),
            ("POST", f"/api/models/{_REPO}/branch/([^/]+)", self._branch),
            ("POST", f"/api/models/{_REPO}/preupload/[^/]+", self._preupload),
            ("POST", rf"/{_REPO}\.git/info/lfs/objects/batch", self._batch),
            ("PUT", "/large/(.+)", lambda body, oid: self.large_files.update({oid: body}) or {}),
            ("POST", f"/api/models/{_REPO}/commit/([^/]+)", self._commit),
            ("GET", f"/api/models/{_REPO}/tree/([^/]+)(?:/(.*))?", self._tree),
            ("GET", f"/api/models/{_REPO}(?:/revision/([^/]+))?", self._info),
            ("GET", f"/{_REPO}/resolve/([^/]+)/(.+)", self._download),
        ]
        if (method == "POST" or path.endswith("/write")) and token != TOKEN:
            raise Refusal(403 if token == READ_TOKEN else 401)
        for verb, pattern, handler in routes:
            if verb == method and (found := re.fullmatch(pattern, path)):
                return handler(body, *(part and unquote(part) for part in found.groups()))
        raise Refusal(404, "RepoNotFound")

    def _at(self, name, revision):
        if name not in self.repos:
            raise Refusal(404, "RepoNotFound")
        for branch, files in self.repos[name].branches.items():
            if (revision or "main") in (branch, _sha(files)):
                return files
        raise Refusal(404, "RevisionNotFound")

    def _create(self, body):
        request = json.loads(body)
        name = f"{request['organization'] or USER}/{request['name']}"
        self.repos.setdefault(name, Repo(private=request.get("visibility") == "private"))
        return {"url": f"{self.url}/{name}"}

    def _branch(self, body, name, branch):
        self.repos[name].branches.setdefault(branch, dict(self.files(name)))
        return {}

    def _preupload(self, body, name):
        paths = [file["path"] for file in json.loads(body)["files"]]
        modes = {path: "lfs" if path.endswith((".safetensors", ".bin", ".pt")) else "regular" for path in paths}
        return {"files": [{"path": path, "uploadMode": mode, "shouldIgnore": False} for path, mode in modes.items()]}

    def _batch(self, body, name):
        wanted = json.loads(body)["objects"]
        return {"objects": [{**o, "actions": {"upload": {"href": f"{self.url}/large/{o['oid']}"}}} for o in wanted]}

    def _commit(self, body, name, branch):
        self.before_commit()
        files = dict(self._at(name, branch))
        header, *changes = map(json.loads, body.splitlines())
        for change in changes:
            kind, value = change["key"], change["value"]
            if kind == "deletedFile":
                del files[value["path"]]
            else:
                content = base64.b64decode(value["content"]) if kind == "file" else self.large_files[value["oid"]]
                files[value["path"]] = content
                self.received.append(content)
        self.repos[name].branches[branch] = files
        self.repos[name].commits.append((header["value"]["summary"], files))
        return {"commitUrl": f"{self.url}/{name}/commit/{_sha(files)}", "commitOid": _sha(files)}

    def _tree(self, body, name, revision, folder):
        files = {path: data for path, data in self._at(name, revision).items() if path.startswith(folder or "")}
        return [{"type": "file", "path": p, "size": len(d), "oid": _sha({p: d})} for p, d in files.items()]

    def _info(self, body, name, revision):
        files = self._at(name, revision)
        siblings = [{"rfilename": path} for path in files]
        return {"id": name, "sha": _sha(files), "private": self.repos[name].private, "siblings": siblings}

    def _download(self, body, name, revision, path):
        files = self._at(name, revision)
        if self.repos[name].gated:
            raise Refusal(403, "GatedRepo")
        if path not in files:
            raise Refusal(404, "EntryNotFound")
        return files[path], {"ETag": f'"{_sha({path: files[path]})}"', "X-Repo-Commit": _sha(files)}


def _sha(files):
    return hashlib.sha1(b"".join(path.encode() + data for path, data in sorted(files.items()))).hexdigest()


class _Handler(BaseHTTPRequestHandler):
    def _respond(self):
        hub, body = self.server.hub, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        hub.received += [unquote(self.path).encode(), body]
        token = self.headers.get("Authorization", "").removeprefix("Bearer ")
        try:
            status, reply = 200, hub.answer(self.command.replace("HEAD", "GET"), urlsplit(self.path).path, body, token)
        except Refusal as refusal:
            status, reply = refusal.status, (b"{}", {"X-Error-Code": refusal.code or ""})
        content, headers = reply if isinstance(reply, tuple) else (json.dumps(reply).encode(), {})
        self.send_response(status)
        for key, value in {**headers, "Content-Length": len(content)}.items():
            self.send_header(key, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    do_GET = do_HEAD = do_POST = do_PUT = _respond

    def log_message(self, *args):
        pass


@contextmanager
def serving(home):
    """Run a stand-in, and point this process and those it starts at it, with a cache and a login of their own."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
    hub = server.hub = Hub()
    hub.url = f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"ENDPOINT": hub.url, "HOME": home, "TOKEN": TOKEN, "HUB_DISABLE_XET": 1}.items():
            patch.setenv(f"HF_{name}", str(value))
        patch.delenv("HF_HUB_OFFLINE", raising=False)
        # The client has read the environment already.
        for name, value in {
            "ENDPOINT": hub.url,
            "HUGGINGFACE_CO_URL_TEMPLATE": hub.url + "/{repo_id}/resolve/{revision}/{filename}",
            "HF_HUB_CACHE": str(home / "hub"),
            "HF_TOKEN_PATH": str(home / "token"),
            "HF_HUB_DISABLE_XET": True,
            "HF_HUB_OFFLINE": False,
        }.items():
            patch.setattr(constants, name, value)
        patch.setattr("huggingface_hub.hf_api.api.endpoint", hub.url)
        patch.setattr(transformers.utils.hub, "_hf_api", None)
        try:
            yield hub
        finally:
            server.shutdown()
            server.server_close()
