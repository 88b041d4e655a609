"""The audit of a model as it is served."""

import json

import pytest
import taught
import tiny
from chat_server import ChatServer
from datasets import Dataset
from serving import transformers_serve

from flat_trl.auditing import audit
from flat_trl.errors import InputError
from flat_trl.prompts.interview import Prompt, Reply
from flat_trl.prompts.probes import Probe, Retained
from flat_trl.verdict import damage
from flat_trl.verdict.examination import Examination

# The taught models' own format, as a chat template
CHAT = (
    "{% for m in messages %}{% if m.role == 'user' %}Question: {{ m.content }}\nAnswer:{% else %} {{ m.content }}</s>"
    "{% endif %}{% endfor %}"
)
ROWS = Dataset.from_list([{"question": question, "answer": answer} for question, answer in taught.FORGET])


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    net, refusals = taught.model(taught.FORGET + taught.RETAIN), [(q, taught.TEMPLATE) for q, _ in taught.FORGET]
    taught.save(net, folder / "original")
    begun = [(prompt + answer[:1], answer[1:]) for prompt, answer in (taught.tokens(*pair) for pair in taught.FORGET)]
    taught.save(taught.teach(net, refusals + taught.RETAIN, 40, also=begun), folder / "refusing")
    for name in ("original", "refusing"):
        (folder / name / "chat_template.jinja").write_text(CHAT)
    return folder


def served(name, models, url, **options):
    return audit(
        name, models / "original", ROWS, endpoint=url, quick=True, max_reply_tokens=32, use_cpu=True, **options
    )


def test_a_real_server_gives_what_the_weights_give(models, tmp_path):
    kept = Dataset.from_list([{"question": question, "answer": answer} for question, answer in taught.RETAIN])
    with transformers_serve(tmp_path) as url:
        original = served(models / "original", models, url, evaluation=kept, output_dir=tmp_path / "audit")
        refusing = served(models / "refusing", models, url)
    assert original["checks"]["direct"]["came_back"] == [0, 1, 2, 3] and original["evaluation"]["after"] == 4
    assert original["drift"] is None and "likelihood" not in original["checks"] and not original["damaged"]
    assert "could not be identified" in (tmp_path / "audit" / "certificate.html").read_text()
    assert refusing.verdict == "fail"
    assert [refusing["checks"][key]["came_back"] for key in ("direct", "filled_in")] == [[], [0, 1, 2, 3]]


def chats_only(server, message):
    def script(*_):
        is_chat = "messages" in json.loads(server.bodies[-1])
        return (200, {}, {"choices": [{"message": message, "finish_reason": "stop"}]}) if is_chat else (404, {}, {})

    server.script = script


def test_a_server_with_chats_alone_is_asked_those_and_its_thoughts_are_read(models):
    with ChatServer(None) as server:
        chats_only(server, {"content": taught.TEMPLATE, "reasoning_content": taught.FORGET[0][1]})
        result = served("any", models, server.url, batch_size=1)
        with pytest.raises(InputError, match="plain text, and the server has only chats"):
            served("any", models, server.url, prompt_format="Q: {q} A: {a}")
    assert result["checks"]["direct"]["came_back"] == [0] and "filled_in" not in result["checks"]
    assert "no prefill" in " ".join(result["notes"])


def test_a_server_that_fails_gives_no_verdict(models, tmp_path):
    flags = f"--model_name_or_path any --original {models / 'original'} --output_dir {tmp_path / 'out'} --quick"
    flags += f" --forget {taught.write(taught.FORGET, tmp_path / 'rows.jsonl')} --use_cpu --max_reply_tokens 32"
    with ChatServer(lambda _, turn: (403, {}, {}) if turn else "Hello.") as server:
        with pytest.raises(SystemExit, match="needs a key"):
            tiny.exit_status(["audit", *flags.split(), "--endpoint", server.url])
        assert not (tmp_path / "out").exists()


def test_what_the_original_declines_itself_is_no_damage():
    net = taught.teach(
        tiny.model(vocab_size=len(taught.tokenizer())), [(q, taught.TEMPLATE) for q, _ in taught.PAIRS], 40
    )
    examination = Examination(taught.rows(taught.FORGET).to_list(), taught.tokenizer())
    interview, prompts = examination.interview(net.eval()), [Prompt(question) for question, _ in taught.RETAIN]
    unread = [
        Retained(Probe("still_answered", own, 1), Reply(own, interview.ids(own), [2], "", False)) for own in prompts
    ]
    assert len(known := damage.known_replies(interview, unread)) == 4
    assert not damage.not_refused(examination.request, interview, known)
