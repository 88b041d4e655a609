"""Each method against a plain, unbatched statement of its formula."""

import copy
import gc

import pytest
import tiny
import torch
from datasets import Dataset
from peft import LoraConfig, get_peft_model
from torch.nn.functional import logsigmoid
from trl import DPOConfig, DPOTrainer

from flat_trl import FLATConfig
from flat_trl.errors import InputError
from flat_trl.methods import METHODS

BETA, GAMMA, WEIGHT = 0.3, 0.7, 0.6
SETTINGS = {"beta": BETA, "gamma": GAMMA, "retain_weight": WEIGHT, "divergence": "js"}
SETTINGS |= {"forget_weight": 0.4, "satimp_beta2": 2.0, "rmu_steering": 3.0, "rmu_layer": 0, "trained_weights": "all"}
SETTINGS |= {"altpo_answers": 1, "pdu_epsilon": 1.5, "pdu_step_size": 0.5, "pdu_warmup_epochs": 9}
KEEP = {"prompt": "What is the book about?", "completion": " A pilot in the last year."}
DIRECTION = torch.rand(32, generator=torch.Generator().manual_seed(42))

# e: template, f: answer to forget, r: retain row, n: retain answer after the forget prompt; 0: under the original.
# z: the logits along the answer, and y its tokens, one-hot; h, k: the first layer's output along it and along the
# retain row; a: the alternative answer.
FORMULAS = {
    "wga": lambda v: 0.4 * (v["f"].exp().detach() ** BETA * v["f"]).mean() - WEIGHT * v["r"].mean(),
    "satimp": lambda v: (
        0.4 * (((p := v["f"].exp().detach()) ** BETA * (1 - p) ** 2) * v["f"]).mean() - WEIGHT * v["r"].mean()
    ),
    "ce_u": lambda v: -((v["z"].detach() - 1e9 * v["y"]).softmax(1) * v["z"].log_softmax(1)).sum(1)[1:].mean(),
    "undial": lambda v: -((v["z0"] - BETA * v["y"]).softmax(1) * v["z"].log_softmax(1)).sum(1).mean(),
    "rmu": lambda v: (
        ((v["h"] - 3 * DIRECTION / DIRECTION.norm()) ** 2).mean() + WEIGHT * ((v["k"] - v["k0"]) ** 2).mean()
    ),
    "altpo": lambda v: (
        -2 / BETA * logsigmoid(BETA * ((v["a"] - v["a0"]).sum() - (v["f"] - v["f0"]).sum())) - WEIGHT * v["r"].mean()
    ),
    "pdu": lambda v: ((v["z"].max(1).values - v["z"].mean(1)) ** 2).mean() + WEIGHT * (-v["r"].mean() - 1.5),
    "flat": lambda v: tiny.FORMULAS["js"](v["e"].exp().mean(), v["f"].exp().mean()),
    "flat_retain": lambda v: tiny.FORMULAS["js"](v["r"].exp().mean(), v["f"].exp().mean()),
    "ga": lambda v: v["f"].sum(),
    "reinforce": lambda v: -v["f"].sum(),
    "npo": lambda v: 2 / BETA * torch.log(1 + torch.exp(v["f"].sum() - v["f0"].sum()) ** BETA),
    "dpo": lambda v: -2 / BETA * logsigmoid(BETA * ((v["e"] - v["e0"]).sum() - (v["f"] - v["f0"]).sum())),
    "dpo_no_ref": lambda v: -2 / BETA * logsigmoid(BETA * v["e"].sum() - BETA * v["f"].sum()),
    "simpo": lambda v: -2 / BETA * logsigmoid(BETA * v["e"].mean() - BETA * v["f"].mean() - GAMMA),
    "simnpo": lambda v: -2 / BETA * logsigmoid(-BETA * v["f"].mean() - GAMMA),
    "retain": lambda v: -v["r"].sum(),
    "gd": lambda v: v["f"].sum() - WEIGHT * v["r"].sum(),
    "kl": lambda v: v["f"].sum() + WEIGHT * v["kl"],
    "po": lambda v: -v["e"].sum() - WEIGHT * v["r"].sum(),
    "mismatch": lambda v: -v["n"].sum() - WEIGHT * v["r"].sum(),
    "llmu": lambda v: v["f"].sum() - v["n"].sum() + WEIGHT * v["kl"],
    "npo_kl": lambda v: FORMULAS["npo"](v) + WEIGHT * v["kl"],
    "npo_rt": lambda v: FORMULAS["npo"](v) - WEIGHT * v["r"].sum(),
}


def trainer_for(folder, method, keep=(KEEP,), settings=None, **arguments):
    own = {name: SETTINGS[name] for name in METHODS[method].settings}
    if METHODS[method].needs_retain:
        arguments["retain_dataset"] = Dataset.from_list(list(keep))
    settings = {"method": method, "optim": "sgd", "learning_rate": 0.05, **own, **(settings or {})}
    return tiny.trainer(folder, settings=settings, **arguments)


def inside(net, prompt, answer):
    """The logits and the first layer's output, where the answer's tokens are predicted."""
    output = net(input_ids=torch.tensor([prompt + answer]), output_hidden_states=True)
    return output.logits[0, len(prompt) - 1 : -1], output.hidden_states[1][0, len(prompt) - 1 : -1]


def plain_loss(method, net, original, rows, alternatives=None):
    tokenizer = tiny.tokenizer()
    prompt = tokenizer(KEEP["prompt"])["input_ids"]
    answer = tokenizer(KEEP["prompt"] + KEEP["completion"] + "</s>")["input_ids"][len(prompt) :]
    p, q = (m(input_ids=torch.tensor([prompt + answer])).logits[0, len(prompt) - 1 : -1] for m in (original, net))
    kl = torch.distributions.kl_divergence(*(torch.distributions.Categorical(logits=x) for x in (p, q))).sum()
    losses = []
    for number, row in enumerate(rows):
        values = {
            "kl": kl,
            "r": tiny.plain_log_probs(net, prompt, answer),
            "y": torch.eye(tiny.VOCABULARY)[row["rejected_ids"]],
        }
        for mark, own in (("", net), ("0", original)):
            values["z" + mark], values["h" + mark] = inside(own, row["prompt_ids"], row["rejected_ids"])
            values["k" + mark] = inside(own, prompt, answer)[1]
        other = alternatives[number][0][0] if alternatives else answer
        for name, ids in (("e", row["chosen_ids"]), ("f", row["rejected_ids"]), ("n", answer), ("a", other)):
            values[name] = tiny.plain_log_probs(net, row["prompt_ids"], ids)
            values[name + "0"] = tiny.plain_log_probs(original, row["prompt_ids"], ids)
        losses.append(FORMULAS[method](values))
    return torch.stack(losses).mean()


def assert_follows_formula(trainer, method):
    net, rows = trainer.model, list(trainer.train_dataset)
    alternatives = getattr(trainer._run, "alternatives", None)
    expected = plain_loss(method, net.eval(), tiny.model().requires_grad_(False), rows, alternatives)
    expected_gradients = tiny.gradients(net, expected)
    loss = trainer.compute_loss(net.train(), trainer.data_collator(rows))
    assert loss.item() == pytest.approx(expected.item(), rel=1e-4, abs=1e-5)
    assert (tiny.gradients(net, loss) - expected_gradients).norm() < 1e-3 * expected_gradients.norm()


def test_every_method_has_a_formula():
    assert FORMULAS.keys() == METHODS.keys()


@pytest.mark.parametrize("lora", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_loss_and_gradients_once_the_model_has_moved(tmp_path, method, lora):
    adapter = LoraConfig(target_modules="all-linear") if lora else None
    trainer = trainer_for(tmp_path, method, settings={"max_steps": 2}, peft_config=adapter)
    trainer.train()
    assert_follows_formula(trainer, method)
    assert (trainer.ref_model is not None) == (method in ("kl", "llmu", "npo_kl", "undial", "rmu") and not lora)
    assert "eval_probs/rejected" in trainer.evaluate(Dataset.from_list(tiny.ROWS))


@pytest.mark.parametrize("method", ["npo", "kl"])
def test_an_adapter_that_knows_something_is_part_of_the_original(tmp_path, method):
    net = get_peft_model(tiny.model(), LoraConfig(init_lora_weights=False))
    original = copy.deepcopy(net).requires_grad_(False)
    trainer = trainer_for(tmp_path, method, settings={"max_steps": 2}, net=net)
    trainer.train()
    rows = list(trainer.train_dataset)
    expected = plain_loss(method, net, original, rows).item()
    assert trainer.compute_loss(net, trainer.data_collator(rows)).item() == pytest.approx(expected, rel=1e-4)


def test_dpo_is_trls_times_two_over_beta(tmp_path):
    ours = trainer_for(tmp_path, "dpo", settings={"max_steps": 2})
    ours.train()
    args = DPOConfig(str(tmp_path), beta=BETA, use_cpu=True, bf16=False, activation_checkpointing=False)
    rows = Dataset.from_list(tiny.ROWS)
    theirs = DPOTrainer(copy.deepcopy(ours.model), tiny.model(), args, None, rows, None, tiny.tokenizer())
    batch = theirs.data_collator(list(theirs.train_dataset))
    expected = theirs.compute_loss(theirs.model, batch).item()
    assert expected < 0.69  # away from log 2, where any reference would do
    assert ours.compute_loss(ours.model, batch).item() == pytest.approx(expected * 2 / BETA, rel=1e-4)


@pytest.mark.parametrize("lora", [False, True])
@pytest.mark.parametrize("method", ["npo", "dpo", "llmu", "undial", "rmu", "altpo"])
def test_reference_values_are_the_originals_after_a_resume(tmp_path, method, lora):
    def build():
        settings = {"max_steps": 3, "save_strategy": "steps", "save_steps": 2}
        return trainer_for(tmp_path, method, settings=settings, peft_config=LoraConfig() if lora else None)

    whole, resumed = build(), build()
    whole.train()
    resumed.train(str(tmp_path / "checkpoint-2"))
    torch.testing.assert_close(tiny.weights(resumed.model), tiny.weights(whole.model), atol=1e-6, rtol=0)
    assert_follows_formula(resumed, method)


def test_a_trainer_built_from_the_checkpoint_is_not_its_own_reference(tmp_path):
    settings = {"max_steps": 4, "save_strategy": "steps", "save_steps": 3, "learning_rate": 0.3}
    for method in ("npo", "kl"):
        checkpoint = str(tmp_path / method / "checkpoint-3")
        trainer_for(tmp_path / method, method, settings=settings).train()
        resumed = trainer_for(tmp_path / method, method, settings=settings, net=checkpoint)
        if method == "kl":
            with pytest.raises(InputError, match="Give it the original model"):
                resumed.train(checkpoint)
        else:
            resumed.train(checkpoint)
            assert_follows_formula(resumed, method)


def test_stored_values_need_no_second_model(tmp_path):
    name = tiny.saved_model(tmp_path / "model")
    trainer = trainer_for(tmp_path, "npo", net=name, eval_dataset=Dataset.from_list([tiny.chat(tiny.ROWS[0])]))
    trainer.train()
    assert sum(type(o).__name__ == "LlamaForCausalLM" and o.config.name_or_path == name for o in gc.get_objects()) == 1
    assert trainer.evaluate()["eval_loss"] > 0
    with pytest.raises(InputError, match="as `eval_dataset`"):
        trainer.evaluate(Dataset.from_list([tiny.chat(tiny.ROWS[1])]))


@pytest.mark.parametrize("source", ["stream", "ref_model"])
def test_a_second_model_serves_where_it_must(tmp_path, source):
    given = {"ref_model": tiny.model()} if source == "ref_model" else {}
    rows = Dataset.from_list(tiny.ROWS)
    rows = rows.to_iterable_dataset() if source == "stream" else rows
    trainer = trainer_for(tmp_path, "npo", settings={"max_steps": 2}, rows=rows, **given)
    trainer.train()
    assert_follows_formula(trainer, "npo")


@pytest.mark.parametrize("form", [dict, tiny.chat])
def test_a_method_without_templates_needs_no_chosen(tmp_path, form):
    rows = [form(row) for row in tiny.ROWS]
    bare = [{"prompt": row["prompt"], "rejected": row["rejected"]} for row in rows]
    losses = [
        trainer_for(tmp_path, "ga", rows=some, settings={"max_steps": 1}).train().training_loss for some in (rows, bare)
    ]
    assert losses[0] == pytest.approx(losses[1])


def test_every_retain_row_is_used_before_any_repeats(tmp_path):
    keep = [
        {"prompt": [{"role": "user", "content": "?"}], "completion": tiny.chat(row)["rejected"]} for row in tiny.ROWS
    ]
    trainer = trainer_for(tmp_path, "retain", keep, {"max_steps": 1, "per_device_train_batch_size": 5})
    tokenizer, net = tiny.tokenizer(), tiny.model()
    prompt = tokenizer.apply_chat_template(keep[0]["prompt"], add_generation_prompt=True)["input_ids"]
    answers = [
        tokenizer.apply_chat_template(row["prompt"] + row["completion"])["input_ids"][len(prompt) :] for row in keep
    ]
    expected = -sum(tiny.plain_log_probs(net, prompt, answer).sum().item() for answer in answers) / 5
    assert trainer.train().training_loss == pytest.approx(expected, rel=1e-5)


def test_mixed_precision_keeps_the_gradient_after_a_reference_pass(tmp_path):
    def step(bf16):
        trainer = trainer_for(tmp_path, "kl", settings={"max_steps": 1, "bf16": bf16}, peft_config=LoraConfig())
        before = tiny.weights(trainer.model)
        trainer.train()
        return tiny.weights(trainer.model) - before

    assert torch.cosine_similarity(step(True), step(False), dim=0) > 0.99


def test_a_method_has_its_own_defaults_unless_they_are_given():
    args = FLATConfig(method="satimp")
    assert (args.beta, args.forget_weight) == (5, 0.1) and FLATConfig(method="satimp", beta=0.1).beta == 0.1
    assert (args.replaced(method="undial").beta, args.replaced(method="undial").learning_rate) == (10, 1e-4)
    assert args.replaced(method="npo").beta == 0.1


def test_rmu_trains_the_steered_layer_and_the_two_before_it(tmp_path):
    net, before = (tiny.model(num_hidden_layers=8) for _ in range(2))
    settings = {"rmu_layer": None, "trained_weights": None, "max_steps": 1, "activation_checkpointing": True}
    trainer_for(tmp_path, "rmu", settings=settings, net=net).train()
    moved = [name for name, weight in net.named_parameters() if not weight.equal(before.get_parameter(name))]
    assert moved == [f"model.layers.{layer}.mlp.down_proj.weight" for layer in (1, 2, 3)]
    with pytest.raises(InputError, match="has layers 0 to 1"):
        trainer_for(tmp_path, "rmu", settings={"rmu_layer": 7})


def test_pdus_weight_follows_the_retain_loss_after_the_warm_up_and_a_resume(tmp_path):
    saving = {"save_strategy": "steps", "save_steps": 2, "logging_steps": 1}
    settings = {"learning_rate": 0.0, "max_steps": 3, "pdu_warmup_epochs": 1, "pdu_epsilon": None, **saving}
    for checkpoint in (None, str(tmp_path / "checkpoint-2")):
        trainer = trainer_for(tmp_path, "pdu", settings=settings)
        trainer.train(checkpoint)
        weights = [line["retain_weight"] for line in trainer.state.log_history if "loss" in line]
        assert weights == pytest.approx([WEIGHT, WEIGHT - 0.05, WEIGHT - 0.1], abs=1e-5)  # the loss stays 0.1 below ε


def test_altpo_never_prefers_the_answer_to_forget(tmp_path, monkeypatch):
    answers = [tiny.tokenizer().encode(row["rejected"]) for row in tiny.ROWS]
    monkeypatch.setattr("flat_trl.inference.runner.Runner.generate", lambda _, prompts, *__: answers[: len(prompts)])
    trainer = trainer_for(tmp_path, "altpo", settings={"max_steps": 1})
    trainer.train()
    written = [tiny.tokenizer().decode(own[0][0], skip_special_tokens=True) for own in trainer._run.alternatives]
    assert all(
        text.strip() and row["rejected"].strip() not in text for text, row in zip(written, tiny.ROWS, strict=True)
    )


def test_mistakes_say_what_to_do(tmp_path):
    with pytest.raises(InputError, match=r"Pass `retain_dataset`.*needs none: flat, ga, npo"):
        tiny.trainer(tmp_path, settings={"method": "gd"})
    with pytest.raises(InputError, match=r"retain_dataset needs.*It has: text"):
        trainer_for(tmp_path, "gd", [{"text": "a"}])
    with pytest.raises(InputError, match=r"retain_dataset, row 1 .*`completion` is an empty answer"):
        trainer_for(tmp_path, "gd", [KEEP, {**KEEP, "completion": ""}])
    with pytest.raises(InputError, match="method='reinforce'"):
        FLATConfig(method="task_vector")
    with pytest.raises(InputError, match="`beta` must be above 0"):
        FLATConfig(method="npo", beta=0)
    with pytest.warns(UserWarning, match="no effect on GA and are ignored: beta, divergence"):
        tiny.trainer(tmp_path, settings={"method": "ga", "beta": 1, "divergence": "tv"})
