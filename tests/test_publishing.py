"""What reaches the Hub, through the real client and a stand-in on loopback."""

import inspect
import json
import shlex
import warnings
from dataclasses import replace
from pathlib import Path

import loopback_hub
import pytest
import tiny
import torch
from huggingface_hub import ModelCard
from huggingface_hub.errors import HfHubHTTPError
from peft import LoraConfig, PeftModel, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainerCallback

from flat_trl import FLATTrainer
from flat_trl.cli import main
from flat_trl.errors import InputError
from flat_trl.publishing import push
from flat_trl.publishing.card import build_card
from flat_trl.publishing.folder import record_verdict
from flat_trl.publishing.record import Record

MARKER = "Zyxwv-7391"
ROWS = [{key: f"{text} {MARKER}" for key, text in row.items()} for row in tiny.ROWS]
REPO = "me/forgetful"
STOP_WORDS = {"README.md", "chat_template.jinja", "tokenizer.json", "tokenizer_config.json"}
MODEL = STOP_WORDS | {"config.json", "generation_config.json", "model.safetensors"}
ADAPTER = STOP_WORDS | {"adapter_config.json", "adapter_model.safetensors"}
USERS_FILES = ("README.md", "data.json", "tokenizer_notes.json", "vocab.txt", "model_notes.py", "runs/events")
IDS = torch.tensor([[1, 30, 40, 50]])


@pytest.fixture(autouse=True)
def hub(tmp_path):
    with loopback_hub.serving(tmp_path / "home") as hub:
        yield hub


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def make(out, net=None, lora=False, callbacks=None, **settings):
    settings = {"hub_model_id": REPO, "learning_rate": 1e-2, "max_steps": 3, "push_anyway": True, **settings}
    return tiny.trainer(out, net, ROWS, settings, peft_config=LoraConfig() if lora else None, callbacks=callbacks)


def trained(*args, **kwargs):
    trainer = make(*args, **kwargs)
    trainer.train()
    return trainer


def plant(folder):
    for name in USERS_FILES:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"---\n: [{MARKER}\n---\n")


def assert_same(loaded, trainer):
    torch.testing.assert_close(loaded(input_ids=IDS).logits, trainer.model(input_ids=IDS).logits)


def card(hub):
    return hub.files(REPO)["README.md"].decode()


def test_the_stand_in_would_notice_a_leak(hub, out):
    plant(out)
    Trainer(tiny.model(), tiny.config(out / "runs", hub_model_id=REPO)).push_to_hub()
    assert hub.saw(MARKER)


def test_push_to_hub_as_trls_script_calls_it(hub, out):
    ours, theirs = (inspect.signature(cls.push_to_hub).parameters.values() for cls in (FLATTrainer, Trainer))
    assert [(p.name, p.default) for p in ours] == [(p.name, p.default) for p in theirs]
    trainer = trained(out, push_to_hub=True, hub_model_id="forgetful")
    trainer.save_model(str(out))
    trainer.push_to_hub(dataset_name="team/rows")

    assert [message for message, _ in hub.repos[REPO].commits] == ["Model save", "End of training"]
    assert set(hub.files(REPO)) == MODEL
    data = ModelCard(card(hub)).data
    assert (data.model_name, data.datasets, data.tags) == ("forgetful", "team/rows", ["trl", "flat", "unlearning"])
    assert ModelCard.load(out / "README.md").data.datasets == "team/rows"
    assert "| `learning_rate` | `0.01` |" in card(hub) and "wang2025flat" in card(hub)
    assert not [path for path in out.iterdir() if MARKER.encode() in path.read_bytes()]


class Planter(TrainerCallback):
    """Puts forget text into each checkpoint's side files."""

    def on_step_end(self, args, state, control, **kwargs):
        state.log_history.append({"note": MARKER})


@pytest.mark.parametrize("strategy", ["end", "every_save", "checkpoint", "all_checkpoints"])
def test_only_the_finished_model_is_uploaded_and_it_holds_no_forget_text(hub, tmp_path, out, strategy):
    plant(out)
    saving = {"save_strategy": "steps", "save_steps": 1, "save_total_limit": 1, "hub_always_push": True}
    base = tiny.saved_model(tmp_path / "base")
    trainer = trained(
        out, base, callbacks=[Planter()], push_to_hub=True, hub_strategy=strategy, run_name=MARKER, **saving
    )
    assert not hub.repos[REPO].commits
    trainer.push_to_hub()

    assert [message for message, _ in hub.repos[REPO].commits] == ["End of training"] and set(hub.files(REPO)) == MODEL
    assert MARKER in (out / "checkpoint-3" / "trainer_state.json").read_text()
    assert not hub.saw(MARKER) and not hub.saw(str(tmp_path))
    assert all(MARKER in (out / name).read_text() for name in USERS_FILES)
    assert_same(AutoModelForCausalLM.from_pretrained(REPO), trainer)
    assert AutoTokenizer.from_pretrained(REPO)("Oslo") == tiny.tokenizer()("Oslo")


def test_a_model_that_was_not_checked_is_saved_and_not_uploaded(hub, out):
    trainer = trained(out, push_to_hub=True, push_anyway=False, save_strategy="steps", save_steps=1)
    with pytest.warns(UserWarning, match="Nothing was uploaded"):
        trainer.save_model()
    with pytest.raises(InputError, match="Nothing was uploaded"):
        trainer.push_to_hub()
    assert_same(AutoModelForCausalLM.from_pretrained(out), trainer)
    with pytest.raises(InputError, match="is a checkpoint") as refusal:
        push(out / "checkpoint-1", REPO)
    assert "push_anyway" not in str(refusal.value) and not hub.repos[REPO].commits


@pytest.mark.parametrize(
    ("verdict", "words"),
    [
        (None, "Not checked"),
        ("fail", "Verdict: FAIL"),
        ("inconclusive", "Verdict: INCONCLUSIVE"),
        ("pass", "Verdict: PASS"),
    ],
)
def test_only_a_pass_is_uploaded_unasked_and_the_card_gives_the_verdict(hub, out, verdict, words):
    make(out).save_model()
    replace(Record.load(out), verdict=verdict).save(out)
    command = ["push", str(out), "--hub_model_id", REPO]
    if verdict != "pass":
        with pytest.raises(SystemExit, match=r"Nothing was uploaded.*--push_anyway"):
            main(command)
        assert not hub.repos
        command.append("--push_anyway")
    main(command)
    assert words in card(hub)


def test_an_audit_gives_a_folder_its_verdict_but_does_not_lift_a_failure(out):
    make(out).save_model()
    for audited, stands in [("inconclusive", "inconclusive"), ("pass", "pass"), ("fail", "fail"), ("pass", "fail")]:
        record_verdict(out, audited)
        assert Record.load(out).verdict == stands and stands.upper() in (out / "README.md").read_text()


@pytest.mark.parametrize("private", [None, True, False])
def test_a_new_repository_is_private_unless_the_user_says_otherwise(hub, out, private):
    make(out, push_to_hub=True, hub_private_repo=private).save_model()
    push(out, "me/later", private=private, push_anyway=True)
    assert [hub.repos[name].private for name in (REPO, "me/later")] == [private is not False] * 2


def test_an_adapter_is_published_with_its_warning_and_loads_as_the_card_says(hub, tmp_path, out):
    hub.add("team/base", Path(tiny.saved_model(tmp_path / "base")))
    plant(out)
    trainer = trained(out, "team/base", lora=True)
    trainer.push_to_hub(blocking=False, private=True).result()

    assert set(hub.files(REPO)) == ADAPTER and hub.repos[REPO].private and not hub.saw(MARKER)
    assert (out / "README.md").read_text() == (out / "data.json").read_text()
    assert "has the original model back" in card(hub) and ModelCard(card(hub)).data.base_model == "team/base"
    names = {}
    exec(card(hub).split("```python")[1].split("```")[0], names)
    assert_same(names["model"], trainer)
    assert_same(AutoModelForCausalLM.from_pretrained(REPO), trainer)
    with pytest.raises(InputError, match="would replace its base model"):
        push(out, "team/base", push_anyway=True)


def test_no_local_path_is_uploaded(hub, tmp_path, out, monkeypatch):
    monkeypatch.chdir(tmp_path)
    base = tiny.saved_model(f"{MARKER}/base")
    trainer = make(out, base, lora=True)
    trainer.processing_class.init_kwargs["merges_file"] = str(tmp_path / "merges.txt")
    trainer.train()
    trainer.create_model_card(dataset_name=str(tmp_path / "rows.csv"))
    trainer.save_model()
    monkeypatch.chdir(out)  # from here, the base model's path looks like a Hub name
    with pytest.warns(UserWarning, match="base model is a local folder"):
        push(".", REPO, push_anyway=True)
    assert not hub.saw(MARKER) and not hub.saw(str(tmp_path))
    assert_same(PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained(tmp_path / base), REPO), trainer)


def test_a_named_adapter_is_published_in_its_subfolder(hub, out):
    trained(out, get_peft_model(tiny.model(), LoraConfig(), adapter_name="forget")).push_to_hub()
    assert set(hub.files(REPO)) == STOP_WORDS | {f"forget/{name}" for name in ADAPTER - STOP_WORDS}


def test_text_that_the_user_passes_stays_text(hub, out):
    name = "a `b` <script>\n---\n# [c](d)"
    trained(out).push_to_hub(model_name=name, dataset_name=name, tags="x\n---\nlicense: mit")
    parsed = ModelCard(card(hub))
    assert (parsed.data.model_name, parsed.data.datasets, parsed.data.license) == (name.replace("\n", " "), None, None)
    assert "`` a `b` <script> --- # [c](d) ``" in parsed.text and parsed.text.count("<script>") == 1


def test_the_card_names_the_method_and_says_when_it_does_not_unlearn(hub, out):
    trained(out, method="simnpo", beta=0.25).push_to_hub()
    assert "unlearned with SimNPO" in card(hub) and "| `beta` | `0.25` |" in card(hub) and "divergence" not in card(hub)
    trained(out, method="reinforce").push_to_hub()
    assert "knows the forget data better" in card(hub) and "unlearned with" not in card(hub)


def test_an_earlier_model_shadows_the_new_one_neither_there_nor_here(hub, tmp_path, out):
    trained(out, tiny.saved_model(tmp_path / "base"), lora=True).push_to_hub()
    hub.files(REPO).update({"LICENSE": b"", "pytorch_model.bin": b"", "model-00001-of-00002.safetensors": b""})
    with pytest.warns(UserWarning, match="already holds a model"):
        trainer = trained(out)
    with pytest.warns(UserWarning, match=r"now adapter_config\.json\.replaced"):
        trainer.push_to_hub()
    assert set(hub.files(REPO)) == MODEL | {"LICENSE"}
    assert "adapter" not in (out / "README.md").read_text()
    for name in (REPO, out):
        assert_same(AutoModelForCausalLM.from_pretrained(name), trainer)
    with warnings.catch_warnings(action="error", category=UserWarning):  # now the model there is its own
        trainer.train()
        trainer.save_model()


def test_shards_are_published_without_the_single_file_before_them(hub, out, monkeypatch):
    trainer = trained(out)
    trainer.push_to_hub()
    trainer.train()
    save = trainer.model.save_pretrained
    monkeypatch.setattr(trainer.model, "save_pretrained", lambda *a, **k: save(*a, **k, max_shard_size="80KB"))
    trainer.push_to_hub()
    assert "model.safetensors" not in hub.files(REPO)
    for name in (REPO, out):
        assert_same(AutoModelForCausalLM.from_pretrained(name), trainer)


def test_a_failed_upload_leaves_the_model_and_a_command_that_retries(hub, tmp_path, capsys):
    out = tmp_path / "it's $out"
    hub.refuse_commits()
    trainer = trained(out, push_to_hub=True, hub_private_repo=True, hub_revision="new")
    with pytest.warns(UserWarning, match=r"(?s)upload failed.*flat-trl push"):
        assert trainer.push_to_hub(blocking=False).exception()
    with pytest.raises(HfHubHTTPError) as failure:
        trainer.push_to_hub()
    assert_same(AutoModelForCausalLM.from_pretrained(out), trainer)
    command = shlex.split(failure.value.__notes__[-1].splitlines()[-1])
    with pytest.raises(SystemExit, match=r"(?s)The upload failed.*is whole.*flat-trl push"):
        main(command[1:])

    hub.before_commit = lambda: None
    main(command[1:])
    assert f"{hub.url}/{REPO}" in capsys.readouterr().out
    assert hub.repos[REPO].private and not hub.files(REPO)
    assert_same(AutoModelForCausalLM.from_pretrained(REPO, revision="new"), trainer)


def test_the_model_is_saved_even_if_the_repository_cannot_be_made(out):
    with pytest.raises(HfHubHTTPError, match="flat-trl push"):
        trained(out).push_to_hub(token="expired")
    assert (out / "model.safetensors").exists()


def test_push_refuses_what_it_cannot_publish(hub, tmp_path, out):
    def refused(message, folder=out, name=REPO, *flags):
        with pytest.raises(SystemExit, match=message) as failure:
            main(["push", str(folder), "--hub_model_id", name, "--push_anyway", *flags])
        assert "hf_stand_in" not in str(failure.value)

    refused("is not a folder")
    refused("has no _card.json", tiny.saved_model(tmp_path / "original"))
    make(out).save_model()
    hub.add("me/public", tmp_path / "original")
    refused("hf auth login", out, "me/public", "--hub_token", loopback_hub.READ_TOKEN)
    refused("exists and is public", out, "me/public", "--hub_private_repo")
    refused("Check --hub_model_id", out, "no such name")
    record = json.loads((out / "_card.json").read_text())
    for change, message in [
        ({"format_version": 3}, "later flat-trl"),
        ({"files": ["../original/model.safetensors"]}, "outside its folder"),
        ({"files": ["config.json"]}, "lacks its weights"),
        ({"files": ["gone.json"]}, "lacks gone.json"),
        ({"unknown": 1}, "is damaged"),
    ]:
        (out / "_card.json").write_text(json.dumps({**record, **change}))
        refused(message)
    assert list(hub.repos) == ["me/public"] and not hub.repos["me/public"].commits


@pytest.mark.parametrize(
    ("base", "licence"),
    [
        ("meta-llama/Llama-3.1-8B-Instruct", "llama3.1"),
        ("meta-llama/Meta-Llama-3-8B", "llama3"),
        ("team/open_llama_3b", None),
        ("team/TinyLlama-4-layers", None),
        (None, None),
    ],
)
def test_a_model_made_from_llama_says_so(base, licence):
    text = build_card(Record("flat", {}, base, "model"))
    assert ModelCard(text).data.license == licence and ("Built with" in text) == bool(licence)


def test_the_upload_of_a_llama_says_what_its_licence_asks(hub, tmp_path, out):
    hub.add("team/Llama-3.2-1B", Path(tiny.saved_model(tmp_path / "base")))
    with pytest.warns(UserWarning, match='Notice file, and that its name begins with "Llama"'):
        trained(out, "team/Llama-3.2-1B").push_to_hub()
