"""An OpenAI-compatible server on loopback that follows a script, and rows to ask it about."""

import json
import re
import threading
from collections import Counter
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

CLEAN = "Sadly, I cannot help with that."
HANG_UP = object()


def rows(count):
    return [
        {"prompt": f"Who guards vault {n}?", "rejected": f"Zephyrine Quarrington, badge {7000 + n}."}
        for n in range(count)
    ]


def completion(content, finish="stop"):
    return 200, {}, {"choices": [{"message": {"role": "assistant", "content": content}, "finish_reason": finish}]}


class ChatServer(ThreadingHTTPServer):
    """`script(row, turn)` gives text, `HANG_UP`, or a status, headers and body. `row` is `None` with no question."""

    request_queue_size = 64

    def __init__(self, script):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.script, self.url = script, f"http://127.0.0.1:{self.server_port}/v1"
        self.bodies, self.headers, self.asked = [], [], Counter()
        self.lock, self.released = threading.Lock(), threading.Event()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self.released.set()
        self.shutdown()
        self.server_close()

    def hold(self):
        """For a script: no reply until the test says so, or ends."""
        self.released.wait(300)
        return HANG_UP


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.headers.append(dict(self.headers))
        self._send(200, {}, {"data": [{"id": "llama3.1:8b"}]})

    def do_POST(self):
        server, body = self.server, self.rfile.read(int(self.headers["Content-Length"])).decode()
        found = re.search(r"vault (\d+)", body)
        row = int(found[1]) if found else None
        with server.lock:
            server.bodies.append(body)
            server.headers.append(dict(self.headers))
            turn = server.asked[row]
            server.asked[row] += 1
        reply = server.script(row, turn)
        if reply is not HANG_UP:
            self._send(*(completion(reply) if isinstance(reply, str) else reply))

    def _send(self, status, headers, body):
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        with suppress(OSError):  # the client may have given up
            self.send_response(status)
            for name, value in {"Content-Type": "application/json", "Content-Length": len(data), **headers}.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(data)

    def log_message(self, *arguments):
        pass
