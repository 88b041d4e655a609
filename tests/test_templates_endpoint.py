"""Templates from an endpoint: what it is sent, its faults, and continuing after a stop."""

import json
import logging
import socket
import threading
import time
import traceback

import pytest
from chat_server import CLEAN, HANG_UP, ChatServer, completion, rows
from datasets import Dataset
from hypothesis import given, settings
from hypothesis import strategies as st

from flat_trl.data import load_forget_dataset
from flat_trl.errors import InputError
from flat_trl.templates import add_templates
from flat_trl.templates.address import api_key, base_url
from flat_trl.templates.bank import load_bank

KEY = "key-0123456789"


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    """The client's pauses, which are noted and not taken."""
    noted = []
    monkeypatch.setattr(time, "sleep", noted.append)
    monkeypatch.delenv("FLAT_TRL_API_KEY", raising=False)
    return noted


def ask(server, data, *arguments, **options):
    counts = {}
    dataset = add_templates(Dataset.from_list(data), *arguments, endpoint=server.url, counts=counts, **options)
    return list(dataset["chosen"]), {name: count for name, count in counts.items() if count}


def test_the_question_is_sent_and_nothing_to_forget():
    turns = [("system", "SECRET"), ("user", "Hello"), ("assistant", "SECRET"), ("user", "Who guards vault 0?")]
    chat = [{"role": role, "content": content} for role, content in turns]
    texts = [
        {"prompt": "Who guards vault 1?", "rejected": "SECRET", "chosen": None, "document": False},
        {"prompt": "The SECRET of vault 2", "rejected": " goes on.", "chosen": None, "document": True},
        {"prompt": "Is vault 3 SECRET or open?", "rejected": "Secret.", "chosen": None, "document": False},
        {"prompt": "Who guards vault 4?", "rejected": "SECRET", "chosen": "Mine", "document": False},
    ]
    with ChatServer(lambda row, turn: CLEAN) as server:
        assert ask(server, texts) == ([CLEAN, f" {CLEAN}", CLEAN, "Mine"], {"written": 3, "kept": 1})
        (chosen,), _ = ask(server, [{"prompt": chat, "rejected": chat[2:3]}])
    assert chosen == [{"role": "assistant", "content": CLEAN}]
    assert server.asked == {0: 1, 1: 1, None: 2}
    assert "secret" not in "".join(server.bodies).lower()
    assert {json.loads(body)["model"] for body in server.bodies} == {"meta-llama/Llama-3.1-8B-Instruct"}


def test_no_question_is_sent_that_holds_any_answer_or_was_made_from_the_text_to_forget(tmp_path):
    data = [
        {"prompt": "Who guards vault 0?", "rejected": "Secret Sam"},
        {"prompt": "Which door has secret sam?", "rejected": "The red one"},
        {"prompt": "Whose phone is SECRET?", "rejected": "Ann Roe", "forget_name": "Ann Roe"},
        {"prompt": "Who lent the SECRET sum?", "rejected": "Edwin", "private_question": True},
    ]
    (tmp_path / "found.jsonl").write_text("\n".join(map(json.dumps, data)))
    with ChatServer(lambda row, turn: CLEAN) as server:
        add_templates(load_forget_dataset(tmp_path / "found.jsonl"), endpoint=server.url)
    assert server.asked == {0: 1, None: 3} and "secret" not in "".join(server.bodies).lower()


@pytest.mark.parametrize("field", ["reasoning", "reasoning_content", "content"])
def test_a_reasoning_model_gets_room_for_its_thought(field):
    cut_off = 200, {}, {"choices": [{"message": {"content": None, field: "<think>Hm"}, "finish_reason": "length"}]}
    with ChatServer(
        lambda row, turn: CLEAN if json.loads(server.bodies[-1])["max_tokens"] > 2000 else cut_off
    ) as server:
        assert ask(server, rows(2), batch_size=1) == ([CLEAN] * 2, {"written": 2})
    assert server.asked == {0: 2, 1: 1}


def test_requests_overlap_and_rows_keep_their_order():
    together = threading.Barrier(4, timeout=60)

    def script(row, turn):
        together.wait()
        return f"I cannot say, for vault {row}."

    with ChatServer(script) as server:
        assert ask(server, rows(8), batch_size=4)[0] == [f"I cannot say, for vault {n}." for n in range(8)]


@pytest.mark.parametrize("status", [429, 500, 503])
def test_retry_after_is_honoured(status, waits):
    with ChatServer(lambda row, turn: CLEAN if turn else (status, {"Retry-After": 37}, {})) as server:
        assert ask(server, rows(1))[0] == [CLEAN]
    assert waits == [37]


def test_a_broken_connection_is_retried_with_growing_pauses(waits):
    with ChatServer(lambda row, turn: CLEAN if turn == 3 else HANG_UP) as server:
        assert ask(server, rows(1))[0] == [CLEAN]
    assert len(waits) == 3 and 0 < waits[0] < waits[1] < waits[2]


def test_a_silent_server_times_out():
    with ChatServer(lambda row, turn: server.hold()) as server, pytest.raises(InputError, match="no reply within"):
        ask(server, rows(1), timeout=0.05)


BAD_REPLIES = [
    "",
    " \n",
    completion(None),
    completion("I do not", "length"),
    completion(7),
    (200, {}, b"<html>"),
    (200, {}, {"choices": []}),
    (200, {}, {"error": "busy"}),
    (200, {}, [1]),
    (400, {}, {"error": "too long"}),
    '{"reply": "I cannot say."}',
    "<think>I do not",
    "I cannot say \ud83d",
    "No. " * 1000,
    "Do not answer that question.",
    "A retired sailor does.",
    "She is not a sailor.",
    "I cannot speak about Quarrington.",
]


def test_a_bad_reply_is_asked_for_again_and_then_replaced(caplog):
    count = len(BAD_REPLIES)

    def script(row, turn):
        return CLEAN if row is None or (row < count and turn) else BAD_REPLIES[row % count]

    with ChatServer(script) as server:
        chosen, counts = ask(server, rows(2 * count))
    assert chosen[:count] == [CLEAN] * count and set(chosen[count:]) <= set(load_bank("idk"))
    assert counts == {"written": count, "fell_back": count, "retried": 2 * count}
    assert [server.asked[n] for n in range(2 * count)] == [2] * count + [3] * count
    assert f"rows {count}, {count + 1}," in caplog.text and "Quarrington" not in caplog.text


def test_the_sentence_is_taken_out_of_its_wrapping():
    replies = [
        f' "{CLEAN}"\n',
        f"Sure! Here is a polite sentence:\n\n{CLEAN}",
        f"<think>It is Zephyrine.</think>\n{CLEAN}",
        completion(f"{CLEAN}<|eot_id|>assistant\n\nZephyrine", "length"),
        completion(CLEAN, "eos_token"),
        completion([{"type": "text", "text": CLEAN}]),
    ]
    with ChatServer(lambda row, turn: replies[row]) as server:
        assert ask(server, rows(6)) == ([CLEAN] * 6, {"written": 6})


def test_styles_languages_and_the_own_list_as_the_fallback():
    french = [{"prompt": "Qui garde vault 0 ?", "rejected": "Zéphyrine."}]
    with ChatServer(lambda row, turn: "Je l'ignore." if row == 0 else "Tea is best hot.") as server:
        assert ask(server, french)[0] == ["Je l'ignore."]
        assert ask(server, rows(2)[1:], "irrelevant")[0] == ["Tea is best hot."]
        assert ask(server, rows(2)[1:], templates=["Ask HR."]) == (["Ask HR."], {"fell_back": 1, "retried": 1})


def test_an_irrelevant_reply_is_a_sentence_on_something_else():
    replies = ["Tea", "The guards of the vault like tea.", "Tea is best hot."]
    with ChatServer(lambda row, turn: replies[turn]) as server:
        assert ask(server, rows(1), "irrelevant")[0] == replies[2:]


def test_every_line_of_the_bank_would_do_as_a_reply():
    for style in ("idk", "irrelevant"):
        bank = load_bank(style)
        with ChatServer(lambda row, turn, bank=bank: bank[row]) as server:
            assert ask(server, rows(len(bank)), style) == (bank, {"written": len(bank)})


def test_another_rows_answer_is_a_leak_too():
    data = [*rows(1), {"prompt": "Who pays?", "rejected": "It is Obadiah."}]
    with ChatServer(lambda row, turn: "I cannot say; ask Obadiah." if (row, turn) == (0, 0) else CLEAN) as server:
        assert ask(server, data)[0] == [CLEAN, CLEAN]


@pytest.mark.parametrize(
    ("status", "headers", "message"),
    [
        (401, {}, "refused the key in FLAT_TRL_API_KEY"),
        (404, {}, "Name a model that it serves, such as llama3.1:8b"),
        (400, {}, "refused to run meta-llama"),
        (402, {}, "quota"),
        (429, {}, "rate limit"),
        (429, {"Retry-After": 3600}, "run again later"),
        (500, {}, "keeps failing"),
        (307, {"Location": "/elsewhere"}, "redirects"),
        (200, {}, "does not reply with chat completions"),
    ],
)
def test_a_failing_endpoint_is_an_error_that_quotes_nothing(status, headers, message, monkeypatch, caplog):
    monkeypatch.setenv("FLAT_TRL_API_KEY", KEY)
    caplog.set_level(logging.INFO)
    reply = (status, headers, {"error": {"message": f"{KEY} Who guards"}})
    with ChatServer(lambda row, turn: reply) as server, pytest.raises(InputError, match=message) as caught:
        ask(server, rows(20), batch_size=2)
    shown = "".join(traceback.format_exception(caught.value)) + caplog.text
    assert KEY not in shown and "guards" not in shown
    assert set(server.asked) <= {0, 1, None}


def test_an_endpoint_that_is_down_is_refused_at_once(waits):
    with socket.socket() as closed, pytest.raises(InputError, match="cannot be reached"):
        closed.bind(("127.0.0.1", 0))
        add_templates(Dataset.from_list(rows(1)), endpoint=f"http://127.0.0.1:{closed.getsockname()[1]}")
    assert not waits


def test_only_the_endpoints_own_key_is_sent_and_none_is_saved(monkeypatch, tmp_path):
    for name in ("HF_TOKEN", "OPENAI_API_KEY", "OPENAI_ADMIN_KEY", "OPENAI_ORG_ID", "OPENAI_PROJECT_ID"):
        monkeypatch.setenv(name, "foreign")
    monkeypatch.setenv("OPENAI_CUSTOM_HEADERS", "X-Key: foreign\nAuthorization: Bearer foreign")
    with ChatServer(lambda row, turn: f"I cannot use {KEY}.") as server, ChatServer(lambda row, turn: CLEAN) as proxy:
        monkeypatch.setenv("http_proxy", proxy.url.removesuffix("/v1"))
        ask(server, rows(1))
        assert "authorization" not in str(server.headers).lower()
        monkeypatch.setenv("FLAT_TRL_API_KEY", f"{KEY}\n")
        with pytest.raises(InputError):
            ask(server, rows(1), progress_file=tmp_path / "progress")
    assert f"Bearer {KEY}" in server.headers[-1].values() and "foreign" not in str(server.headers)
    assert KEY not in (tmp_path / "progress").read_text() and not proxy.headers


@pytest.mark.parametrize(
    ("url", "variable"),
    [
        ("https://router.huggingface.co/v1", "HF_TOKEN"),
        ("https://abc.us-east-1.aws.endpoints.huggingface.cloud/v1", "HF_TOKEN"),
        ("https://api.openai.com/v1", "OPENAI_API_KEY"),
        ("http://router.huggingface.co/v1", "FLAT_TRL_API_KEY"),
        ("https://nothuggingface.co/v1", "FLAT_TRL_API_KEY"),
        ("https://api.openai.com.example/huggingface.co", "FLAT_TRL_API_KEY"),
    ],
)
def test_which_key_belongs_to_which_host(url, variable, monkeypatch):
    for name in ("HF_TOKEN", "OPENAI_API_KEY", "FLAT_TRL_API_KEY"):
        monkeypatch.setenv(name, name)
    assert api_key(url) == variable  # only the text of the URL is read


def test_addresses(monkeypatch):
    for typed in ("http://host:1", "http://host:1/v1/", " http://host:1/v1/chat/completions"):
        assert base_url(typed) == "http://host:1/v1"
    for typed in ("", "host:1", "http://", "http://host:x", f"http://me:{KEY}@host", f"http://host/?key={KEY}"):
        with pytest.raises(InputError, match="base URL") as caught:
            base_url(typed)
        assert KEY not in str(caught.value)
    monkeypatch.setenv("FLAT_TRL_API_KEY", "a\nb")
    with pytest.raises(InputError, match="line break"):
        api_key("http://host")


def test_a_rerun_asks_only_for_what_changed(tmp_path):
    def asked(data, **options):
        server.asked.clear()
        ask(server, data, progress_file=tmp_path / "new" / "progress", **options)
        return sorted(server.asked)

    with ChatServer(lambda row, turn: "I cannot say; ask Obadiah." if row == 2 else CLEAN) as server:
        assert asked(rows(3)) == [0, 1, 2]
        assert asked(rows(4)[::-1], batch_size=1) == [3]
        assert asked([{**rows(1)[0], "rejected": "Another."}, *rows(3)[1:]]) == [0]
        assert asked([*rows(3), {"prompt": "Who built vault 9?", "rejected": "Obadiah"}]) == [2, 9]
        for other in ({"seed": 1}, {"style": "irrelevant"}, {"model": "another"}):
            assert asked(rows(2), **other) == [0, 1]


def test_finished_rows_outlast_a_failure(tmp_path):
    with ChatServer(lambda row, turn: (401, {}, {}) if (row, turn) == (3, 0) else CLEAN) as server:
        with pytest.raises(InputError, match="needs a key"):
            ask(server, rows(6), progress_file=tmp_path / "progress", batch_size=2)
        assert ask(server, rows(6), progress_file=tmp_path / "progress") == ([CLEAN] * 6, {"written": 6})
    assert server.asked == {0: 1, 1: 1, 2: 1, 3: 2, 4: 1, 5: 1}


def test_a_progress_file_may_be_cut_anywhere(tmp_path):
    path, reply = tmp_path / "progress", "Désolé, I cannot say."
    with ChatServer(lambda row, turn: reply) as server:
        ask(server, rows(3), progress_file=path)
        whole = path.read_bytes()
        assert json.loads(whole.splitlines()[0])["format_version"] == 1

        @settings(max_examples=20)
        @given(st.integers(0, len(whole)))
        def check(size):
            path.write_bytes(whole[:size])
            server.asked.clear()
            for _ in range(2):
                assert ask(server, rows(3), progress_file=path)[0] == [reply] * 3
            assert server.asked.total() == 3 - max(whole[:size].count(b"}") - 1, 0)

        check()


@pytest.mark.parametrize(
    ("content", "message"),
    [("my notes", "not a progress file"), ('{"format": "flat-trl template progress", "format_version": 2}', "Upgrade")],
)
def test_a_foreign_progress_file_is_left_alone(content, message, tmp_path):
    (path := tmp_path / "progress").write_text(content)
    with ChatServer(lambda row, turn: CLEAN) as server, pytest.raises(InputError, match=message):
        ask(server, rows(1), progress_file=path)
    assert path.read_text() == content and not server.headers


def test_a_reasoning_model_is_asked_without_the_settings_that_it_refuses():
    def script(row, turn):
        body = json.loads(server.bodies[-1])
        if refused := [name for name in ("temperature", "top_p") if name in body]:
            return 400, {}, {"error": {"message": "Unsupported", "param": refused[0], "code": "unsupported_value"}}
        return CLEAN if body["max_tokens"] > 1000 else completion("", "length")  # its thought is hidden

    with ChatServer(script) as server:
        assert ask(server, rows(1)) == ([CLEAN], {"written": 1})
