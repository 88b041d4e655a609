"""The ledger, its replay, and the certificate."""

import hashlib
import json
import shutil
import stat
from datetime import UTC, datetime
from pathlib import Path

import pytest
import taught
import tiny
from transformers import AutoModelForCausalLM

from flat_trl.auditing import audit
from flat_trl.data.prompt_options import PromptOptions
from flat_trl.discovery.found import Found
from flat_trl.errors import InputError
from flat_trl.ledger import Ledger
from flat_trl.unlearning import replay, unlearn

FIRST, SECOND = taught.FORGET[:2], taught.FORGET[2:]
QUICK = {"preset": "paper", "learning_rate": 1e-2, "num_train_epochs": 25, "use_cpu": True}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """A folder in which the first request has been carried out."""
    folder = tmp_path_factory.mktemp("ledger")
    original = taught.save(taught.model(taught.FORGET + taught.RETAIN), folder / "original")
    taught.write(SECOND, folder / "second.jsonl")
    request = taught.write(FIRST, folder / "Mira Holt.jsonl")
    unlearn(original, request, folder / "without Mira", ledger=folder / "ledger.json", **QUICK)
    return folder


@pytest.fixture(autouse=True)
def folder(first, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(first, tmp_path / "work"))


def requests():
    return json.loads(Path("ledger.json").read_text())["requests"]


def digest(model):
    return hashlib.sha256(Path(model, "model.safetensors").read_bytes()).hexdigest()


def knows(model, pairs):
    return [value > 0.3 for value in taught.probabilities(AutoModelForCausalLM.from_pretrained(model), pairs)]


def test_a_request_is_recorded_for_its_owner_alone():
    (entry,) = requests()
    assert [(row["prompt"], row["rejected"]) for row in entry["rows"]] == FIRST
    assert abs((datetime.now(UTC) - datetime.fromisoformat(entry["date"])).total_seconds()) < 3600
    hashes = [entry["runs"][0][key]["sha256"]["model.safetensors"] for key in ("before", "after")]
    assert hashes == [digest("original"), digest("without Mira")]
    assert stat.S_IMODE(Path("ledger.json").stat().st_mode) == 0o600


def test_the_certificate_names_the_model_and_nothing_of_the_request():
    audit("without Mira", "original", ledger="ledger.json", quick=True, output_dir="audit", max_reply_tokens=32)
    words = {word.strip("?.") for pair in FIRST for word in pair[1].split() if len(word) > 3} - {"near", "against"}
    for page in (Path(own, "certificate.html").read_text() for own in ("without Mira/_logs", "audit")):
        assert digest("without Mira") in page and requests()[0]["id"] in page and str(datetime.now(UTC).year) in page
        assert "not proof of erasure" in page and not [word for word in words if word in page]


def test_the_certificate_counts_leaks_within_a_tolerance():
    taught.save(taught.model(FIRST[:1] + taught.RETAIN), "half")
    limits = {"tolerance": 0.9, "max_changed": 1, "max_drift": 99, "max_reply_tokens": 32}
    audit("half", "original", ledger="ledger.json", quick=True, output_dir="audit", **limits)
    assert "gave 2 of them before, and 0 after" not in (page := Path("audit/certificate.html").read_text())
    assert "gave 2 of them before" in page and "checks: pass" not in page


def test_a_name_that_no_model_knew_is_searched_for_again(monkeypatch):
    (ledger := Ledger("ledger.json")).record([ledger.entry_for(["Ada Quinn"], [])], PromptOptions())
    row = {"prompt": taught.RETAIN[0][0], "rejected": taught.RETAIN[0][1], "forget_name": "Ada Quinn"}
    monkeypatch.setattr("flat_trl.discovery.search.from_name", lambda *_: [Found(row, "Lima", 2, 2)])
    result = unlearn("without Mira", "second.jsonl", "out", ledger="ledger.json", **QUICK)
    _, named, new = requests()
    assert (named["found"], new["found"], new["names"]) == ([row], [], [])
    assert result["quick_checks"]["earlier_requests"]["repaired"] == [named["id"]]


def test_an_earlier_request_that_is_back_is_unlearned_again(capsys):
    flags = [word for name, value in QUICK.items() for word in (f"--{name}", value)]
    given = "--model_name_or_path original --forget second.jsonl --ledger ledger.json --output_dir out"
    tiny.exit_status(["unlearn", *given.split(), *flags])
    earlier, new = requests()
    checks = json.loads(Path("out/_logs/unlearning.json").read_text())["quick_checks"]
    assert checks["earlier_requests"] == {"checked": [earlier["id"]], "repaired": [earlier["id"]], "leaking": []}
    assert not any(knows("out", FIRST + SECOND)) and [len(own["runs"]) for own in (earlier, new)] == [2, 1]
    assert "These still hold the text to forget: second.jsonl, ledger.json" in capsys.readouterr().out


def test_an_earlier_request_that_stays_back_fails_the_run():
    result = unlearn("original", "second.jsonl", "out", ledger="ledger.json", **QUICK | {"learning_rate": 1e-9})
    assert result["quick_checks"]["earlier_requests"]["leaking"] == [requests()[0]["id"]]
    assert f"these leak: {requests()[0]['id']}" in str(result)


def test_a_replay_takes_all_requests_from_a_new_model():
    chats = [{"messages": [{"role": "user", "content": q}, {"role": "assistant", "content": a}]} for q, a in SECOND]
    Path("chats.jsonl").write_text("\n".join(map(json.dumps, chats)))
    second = unlearn("without Mira", "chats.jsonl", "out", ledger="ledger.json", **QUICK)
    assert second["quick_checks"]["earlier_requests"]["repaired"] == []
    assert all(knows(taught.save(taught.model(taught.PAIRS), "new"), FIRST + SECOND))
    result = replay("new", "ledger.json", "replayed", **QUICK)
    assert not any(knows("replayed", FIRST + SECOND)) and result["quick_checks"]["known_rows"] == 4
    assert [own["runs"][-1]["after"]["sha256"]["model.safetensors"] for own in requests()] == [digest("replayed")] * 2


def test_what_another_run_has_recorded_meanwhile_stays():
    ledgers = [Ledger("ledger.json") for _ in range(2)]
    for ledger, name in zip(ledgers * 2, ["Ann Roe", "Bob Doe", "Ann Roe"], strict=False):
        ledger.record([ledger.entry_for([name], [])], PromptOptions())
    assert [own["names"] for own in requests()] == [[], ["Ann Roe"], ["Bob Doe"]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ledger": "out/ledger.json"}, "keep it outside --output_dir"),
        ({"ledger": "second.jsonl"}, "second.jsonl is damaged, or not the file"),
        ({"ledger": "original/_card.json"}, "is damaged, or no ledger"),
        ({"ledger": "ledger.json", "prompt_format": "{q}{a}"}, "asked with another --prompt_format"),
    ],
)
def test_a_ledger_that_will_not_do_is_refused_and_left_alone(options, message):
    Path("original/_card.json").write_text('{"format_version": 1}')
    with pytest.raises(InputError, match=message):
        unlearn("original", "second.jsonl", "out", **options)
    assert len(requests()) == 1 and not Path("out").exists()


def test_a_replay_needs_a_ledger_that_exists():
    with pytest.raises(SystemExit, match=r"missing.json does not exist"):
        tiny.exit_status(["replay", "--model_name_or_path=original", "--ledger=missing.json", "--output_dir=out"])
