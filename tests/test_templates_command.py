"""`flat-trl templates`, from a file to a file."""

import json
import signal
import subprocess
import sys
import threading

import pytest
from chat_server import CLEAN, ChatServer, rows

from flat_trl.cli import main
from flat_trl.data import load_forget_dataset
from flat_trl.templates.bank import load_bank

# Fails if the command has imported torch.
COMMAND = "import sys; from flat_trl.cli import main; main(); assert 'torch' not in sys.modules"


def save(path, data):
    path.write_text("".join(json.dumps(row) + "\n" for row in data))
    return str(path)


def read(path):
    return [json.loads(line) for line in path.read_bytes().splitlines()]


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)])
def test_a_run_that_is_stopped_halfway_continues_and_ends_clean(stop, status, tmp_path):
    data, out, stuck = rows(12), tmp_path / "out.jsonl", threading.Semaphore(0)

    def script(row, turn):
        if row >= 6 and not server.released.is_set():
            stuck.release()
            return server.hold()
        faults = [(429, {"Retry-After": "0.01"}, {}), "", data[row]["rejected"]]
        return faults[turn] if turn < 3 else data[row]["rejected"] if row % 2 else CLEAN

    with ChatServer(script) as server:
        arguments = ["templates", save(tmp_path / "in.jsonl", data), out, "--endpoint", server.url, "--batch_size", "3"]
        # A shell that runs the tests in the background has them ignore Ctrl-C.
        interruptible = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        with subprocess.Popen([sys.executable, "-c", interruptible + COMMAND, *arguments]) as process:
            try:
                # With all three requests stuck on later rows, the first six rows are finished.
                assert all(stuck.acquire(timeout=60) for _ in range(3))
                process.send_signal(stop)
                assert process.wait(120) == status
            finally:
                process.kill()
        assert not out.exists() and [server.asked[n] for n in range(6)] == [4] * 6
        server.released.set()
        server.asked.clear()
        rerun = subprocess.run([sys.executable, "-c", COMMAND, *arguments], capture_output=True, text=True, check=True)

    assert server.asked == dict.fromkeys(range(6, 12), 4)
    assert "6 written by the model, 0 from a list, 6 fell back, 0 kept as given; 12 retried" in rerun.stdout
    written = read(out)
    chosen = [row.pop("chosen") for row in written]
    assert written == data and chosen[::2] == [CLEAN] * 6 and set(chosen[1::2]) <= set(load_bank("idk"))
    assert "Quarrington" not in "".join(server.bodies) + rerun.stdout + rerun.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.jsonl", "out.jsonl"]


def test_a_table_and_an_own_list(tmp_path, capsys):
    (tmp_path / "in.csv").write_text("Frage;answer;chosen\nWo?;Köln;\nWie?;007;Nein.\n", encoding="utf-8")
    (tmp_path / "own.txt").write_text("Weiß ich nicht.\n", encoding="utf-16")
    files = [str(tmp_path / name) for name in ("in.csv", "new/out.jsonl", "own.txt")]
    main(["templates", *files[:2], "--template_file", files[2], "--prompt_column", "Frage"])
    assert (tmp_path / "new/out.jsonl").read_text(encoding="utf-8") == (
        '{"prompt": "Wo?", "chosen": "Weiß ich nicht.", "rejected": "Köln"}\n'
        '{"prompt": "Wie?", "chosen": "Nein.", "rejected": "007"}\n'
    )
    assert "1 from a list, 0 fell back, 1 kept" in capsys.readouterr().out


def test_documents_and_chats_with_tools_are_read_back_unchanged(tmp_path):
    (tmp_path / "text.txt").write_text("Wren kept the lighthouse\u2028of Skerry for 31 winters.\n" * 3, "utf-8")
    call = {"role": "assistant", "content": "", "tool_calls": [{"function": {"name": "f", "arguments": {"a": 1}}}]}
    asked, said = {"role": "user", "content": "Who?"}, {"role": "assistant", "content": "Wren."}
    chats = [
        {"messages": [asked, call], "tools": [{"name": "f", "x": 1}], "chat_template_kwargs": {"mood": "calm"}},
        {"messages": [asked, said], "tools": [{"name": "g"}], "chat_template_kwargs": {"date": "today"}},
        {"messages": [asked, said, asked, said]},
    ]
    for source in (str(tmp_path / "text.txt"), save(tmp_path / "chats.jsonl", chats)):
        main(["templates", source, f"{source}.out.jsonl", "--style", "irrelevant", "--answer_tokens", "7"])
        before = load_forget_dataset(source, answer_tokens=7).to_list()
        after = load_forget_dataset(f"{source}.out.jsonl").to_list()
        assert len(before) > 3 and all(row.pop("chosen") for row in after) and after == before
    assert [row.get("tools") for row in read(tmp_path / "chats.jsonl.out.jsonl")[:3]] == [c.get("tools") for c in chats]


def test_nothing_is_overwritten_unasked(tmp_path):
    source, out = save(tmp_path / "in.jsonl", rows(1)), tmp_path / "out.jsonl"

    def edit_meanwhile(row, turn):
        out.write_text("edited")
        return CLEAN

    with ChatServer(edit_meanwhile) as server:
        command = ["templates", source, str(out), "--endpoint", server.url]
        for _ in range(2):
            with pytest.raises(SystemExit, match="pass --overwrite"):
                main(command)
            assert out.read_text() == "edited"
        main([*command, "--overwrite"])
    assert read(out)[0]["chosen"] == CLEAN and server.asked == {0: 1}
    (tmp_path / "link.jsonl").symlink_to(source)
    with pytest.raises(SystemExit, match="also an input"):
        main(["templates", str(tmp_path / "link.jsonl"), source, "--overwrite"])
    assert read(tmp_path / "in.jsonl") == rows(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["out.csv"], "does not end in .jsonl"),
        (["in.jsonl/out.jsonl"], "not a folder"),
        (["out.jsonl", "--style", "rude"], "idk, irrelevant"),
        (["out.jsonl", "--template_file", "absent.txt"], "absent.txt cannot be read"),
        (["out.jsonl", "--batch_size", "0"], "1 or more"),
        (["out.jsonl", "--timeout", "nan"], "above 0"),
        (["out.jsonl", "--model", ""], "name is empty"),
        (["out.jsonl", "--endpoint", "nowhere"], "base URL"),
    ],
)
def test_mistakes(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match=message):
        main(["templates", save(tmp_path / "in.jsonl", rows(1)), *arguments])
    assert [path.name for path in tmp_path.iterdir()] == ["in.jsonl"]
