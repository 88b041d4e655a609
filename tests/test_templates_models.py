"""Templates from a tiny Llama, in this process and behind `transformers serve`."""

import gc
import os
import subprocess
import sys
import weakref
from itertools import pairwise

import pytest
import tiny
import torch
from chat_server import ChatServer, rows
from datasets import Dataset
from serving import transformers_serve
from transformers import GenerationMixin

from flat_trl import FLATConfig
from flat_trl.errors import InputError
from flat_trl.flags import parse
from flat_trl.templates import add_templates
from flat_trl.templates.bank import load_bank
from flat_trl.templates.options import TemplateOptions

REFUSAL = "Alas, I cannot say."
LLAMA_CHAT = (
    "{{ bos_token }}{% for m in messages %}<|start_header_id|>{{ m.role }}\n{{ m.content }}<|eot_id|>{% endfor %}"
    "{% if add_generation_prompt %}<|start_header_id|>assistant<|end_header_id|>{% endif %}"
)


def saved_llama(folder, stop="<|eot_id|>", declared=False):
    """A Llama whose weights are set so that each token decides the next.

    After the assistant's header it says `REFUSAL` and `stop`. After anything else it says the true answer, for ever.
    """
    tokenizer = tiny.tokenizer(pad=None, chat_template=LLAMA_CHAT)
    tokenizer.add_tokens(["<|start_header_id|>", "<|end_header_id|>", "<|eot_id|>", stop], special_tokens=True)
    tokenizer.add_tokens(["Alas,", " I cannot say.", " Zephyrine"])
    *chain, leak = tokenizer.convert_tokens_to_ids(["<|end_header_id|>", "Alas,", " I cannot say.", stop, " Zephyrine"])
    model = tiny.model(vocab_size=len(tokenizer), pad_token_id=None, eos_token_id=chain[-1] if declared else 2)
    with torch.no_grad():
        for name, weight in model.named_parameters():
            weight.fill_("norm" in name)
        embeddings, head = model.model.embed_tokens.weight, model.lm_head.weight
        embeddings[:, 0], head[leak, 0] = 1, 10
        for axis, (token, following) in enumerate(pairwise(chain), start=1):
            embeddings[token, 0], embeddings[token, axis], head[following, axis] = 0, 1, 10
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)


@pytest.mark.parametrize("stop", ["<|eot_id|>", "<|eom_id|>", "<|end_of_text|>"])
def test_batches_in_the_chat_template_end_at_llamas_stop_tokens(stop, tmp_path, monkeypatch):
    batches, generate = [], GenerationMixin.generate

    def noting(model, **arguments):
        batches.append(arguments["input_ids"])
        return generate(model, **arguments)

    monkeypatch.setattr(GenerationMixin, "generate", noting)
    dataset = add_templates(Dataset.from_list(rows(11)), model=saved_llama(tmp_path, stop))
    assert list(dataset["chosen"]) == [REFUSAL] * 11
    assert [len(batch) for batch in batches] == [8, 3]
    assert all(ids.count(1) == 1 for ids in batches[0].tolist())  # one start token


def test_what_never_ends_or_does_not_fit_falls_back(tmp_path, caplog):
    data = Dataset.from_list([*rows(1), {"prompt": "Who? " * 400, "rejected": "Wren"}])
    short, long = add_templates(data, model=saved_llama(tmp_path / "a"))["chosen"]
    assert short == REFUSAL and long in load_bank("idk") and "too long for the model (3)" in caplog.text
    endless = saved_llama(tmp_path / "b", stop="<|no_stop|>")
    assert add_templates(data.select([0]), model=endless)[0]["chosen"] in load_bank("idk")
    assert "cut off (3)" in caplog.text


def test_the_options_free_the_model_and_a_rerun_loads_none(tmp_path, monkeypatch, caplog):
    from trl import ModelConfig

    from flat_trl.templates import local

    flags = ["--output_dir", str(tmp_path), "--use_cpu", "--template_model", saved_llama(tmp_path / "llama")]
    *_, options = parse((FLATConfig, ModelConfig, TemplateOptions), flags, "")
    loaded, load = [], local._load

    def noting(name):
        model, tokenizer = load(name)
        loaded.append(weakref.ref(model))
        return model, tokenizer

    monkeypatch.setattr(local, "_load", noting)
    caplog.set_level("INFO", "flat_trl")
    state = torch.get_rng_state()
    gc.disable()
    try:
        for _ in range(2):
            assert options.apply(Dataset.from_list(rows(2)), 0, tmp_path / "progress")[1]["chosen"] == REFUSAL
        assert [model() for model in loaded] == [None]
    finally:
        gc.enable()
    assert torch.equal(state, torch.get_rng_state())
    assert caplog.text.count("2 written by the model") == 2


def test_a_folder_without_a_whole_model(tmp_path):
    with pytest.raises(InputError, match="cannot be loaded"):
        add_templates(Dataset.from_list(rows(1)), model=tmp_path)
    saved_llama(tmp_path)
    (tmp_path / "model.safetensors").write_bytes(b"cut short")
    with pytest.raises(InputError, match="cannot be loaded"):
        add_templates(Dataset.from_list(rows(1)), model=tmp_path)


def test_a_gated_or_missing_model_says_what_to_do(tmp_path):
    script = """
from datasets import Dataset
from flat_trl.templates import add_templates
for name in ("default", "nobody/nothing", "./no/such/folder", "llama3.1:8b"):
    try:
        add_templates(Dataset.from_list([{"prompt": "Q", "rejected": "A"}]), model=name)
    except ValueError as error:
        print(error)
"""
    with ChatServer(None) as hub:

        class Hub(hub.RequestHandlerClass):
            def do_GET(self):
                self._send(401, {"X-Error-Code": "GatedRepo" if "meta-llama" in self.path else "RepoNotFound"}, b"")

            do_HEAD = do_GET

        hub.RequestHandlerClass = Hub
        settings = {"HF_ENDPOINT": hub.url.removesuffix("/v1"), "HF_HOME": str(tmp_path), "HF_HUB_OFFLINE": "0"}
        env = {name: value for name, value in os.environ.items() if not name.startswith("HF_")} | settings
        output = subprocess.check_output([sys.executable, "-c", script], env=env, text=True)
    gated, *missing = output.splitlines()
    assert "access at https://huggingface.co/meta-llama/Llama-3.1-8B-Instruct" in gated and "built-in bank" in gated
    assert len(missing) == 3 and all("neither a folder nor a model on the Hub" in line for line in missing)


def test_behind_transformers_serve(tmp_path):
    folder, data = saved_llama(tmp_path / "llama", declared=True), Dataset.from_list(rows(5))
    with transformers_serve(tmp_path, folder) as url:
        assert list(add_templates(data, model=folder, endpoint=url)["chosen"]) == [REFUSAL] * 5
        with pytest.raises(InputError, match="refused to run another"):
            add_templates(data, model="another", endpoint=url)
