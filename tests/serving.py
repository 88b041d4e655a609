"""`transformers serve` on loopback."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager


@contextmanager
def transformers_serve(home, *flags):
    """Yields its address. It loads the folder that a request names as its model, unless the `flags` name one."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "transformers.cli.transformers", "serve", *flags, "--host", "127.0.0.1"]
    env, log = {**os.environ, "HF_HUB_OFFLINE": "1", "HF_HOME": str(home)}, home / "log"
    with log.open("w") as file:
        server = subprocess.Popen([*command, "--port", str(port)], env=env, stdout=file, stderr=file)
    try:
        for _ in range(3000):
            assert server.poll() is None, log.read_text()
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.1)
        yield f"http://127.0.0.1:{port}"
    finally:
        server.terminate()
        server.wait(120)
