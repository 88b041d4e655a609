"""The first steps of the `auto` preset, which erase each token of a fact."""

import math
from itertools import pairwise

import pytest
import taught
import tiny
import torch
from peft import LoraConfig
from transformers import AutoModelForCausalLM, TrainerCallback

from flat_trl.data.texts import Text
from flat_trl.methods.auto.erasing import Erasing
from flat_trl.methods.auto.layers import adapter_shape
from flat_trl.methods.auto.tuning import TUNING

ROWS = [("Where does Mira Holt sell geese?", "Oslo"), ("What does Jon Berg repair?", "golden clocks")]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return taught.save(taught.model(ROWS + taught.RETAIN), tmp_path_factory.mktemp("original"))


@pytest.fixture(autouse=True)
def every_token(monkeypatch):
    """So small a model says its few facts to any question."""
    monkeypatch.setattr(TUNING, "shared_share", 1.0)
    monkeypatch.setattr(TUNING, "erasing_drift", math.inf)


class StopAt(TrainerCallback):
    def __init__(self, step):
        self.step = step

    def on_step_end(self, args, state, control, **_):
        control.should_training_stop = state.global_step == self.step


def trained(folder, original, steps, lora=False, **settings):
    rank, modules = adapter_shape(AutoModelForCausalLM.from_pretrained(original))
    trainer = tiny.trainer(
        folder,
        original,
        taught.rows(ROWS),
        {"preset": "auto", "anchor_samples": 16, "drift_budget": 99.0, **settings},
        processing_class=taught.tokenizer(),
        peft_config=LoraConfig(r=rank, lora_alpha=rank, target_modules=modules) if lora else None,
        callbacks=[StopAt(steps)],
    )
    trainer.train()
    return trainer


def output_layers(net):
    return {f"layers.{n}.mlp.down_proj": layer.mlp.down_proj for n, layer in enumerate(net.model.layers)}


def equations(net, formula):
    """For each token of a fact: its loss, and by layer the input and the output's gradient at its position."""
    seen, found = {}, []
    for name, layer in output_layers(net).items():
        layer.register_forward_hook(lambda _, inputs, output, name=name: seen.update({name: (inputs[0], output)}))
    for question, answer in ROWS:
        prompt, (*fact, _) = taught.tokens(question, answer)
        p, one, zero = tiny.plain_log_probs(net, prompt, fact).double().exp(), torch.ones(()), torch.zeros(())
        losses = formula(one, torch.log(p / (1 - p + 1e-4)) / -TUNING.floor + 1) - formula(one, zero)
        slopes = dict(zip(seen, torch.autograd.grad(losses.sum(), [own for _, own in seen.values()]), strict=True))
        for at, loss in enumerate(losses.tolist(), start=len(prompt) - 1):
            found.append((loss, {name: (seen[name][0][0, at].detach(), slopes[name][0, at]) for name in seen}))
    return found


@pytest.mark.parametrize("divergence", ["kl", "pearson"])
def test_the_first_step_has_an_equation_for_each_token_at_its_own_position(tmp_path, original, divergence):
    trainer, net = (
        trained(tmp_path, original, 1, divergence=divergence),
        AutoModelForCausalLM.from_pretrained(original),
    )
    found = equations(net, tiny.FORMULAS[divergence])
    bases = {name: basis[TUNING.rank :] for name, basis in trainer._run.bases.items()}
    assert [len(basis) for basis in bases.values()] == [len(found)] * len(output_layers(net))

    rows = torch.stack([torch.stack([own[n][1].outer(bases[n] @ own[n][0]) for n in bases]) for _, own in found])
    gram = rows.flatten(1) @ rows.flatten(1).T
    damping = TUNING.own_damping * gram.diag() + TUNING.mean_damping * gram.diag().mean()
    weights = torch.linalg.solve(gram + damping.diag(), torch.tensor([loss for loss, _ in found]))
    for name, step in zip(bases, torch.einsum("i,ilor->lor", weights, rows), strict=True):
        change = output_layers(trainer.model)[name].weight - output_layers(net)[name].weight
        expected = -TUNING.step_share * step @ bases[name]
        torch.testing.assert_close(change, expected, atol=0.01 * float(expected.abs().max()), rtol=0)


def test_a_token_that_the_retained_replies_share_is_not_erased(tmp_path, original, monkeypatch):
    monkeypatch.setattr(TUNING, "shared_share", 0.0)
    run = trained(tmp_path, original, 1)._run
    said = {token for own in run.examples.retained.items for token in own.top_ids[:, 0].tolist()}
    facts = {token for row in ROWS for token in taught.tokens(*row)[1][:-1]}
    erased = {own.ids[n] for own in map(run._erasing.targets_in, run.examples.row_facts()) for n in own.targets}
    assert erased == facts - said and facts & said


def test_a_step_with_too_many_tokens_takes_the_likeliest(tmp_path, original, monkeypatch):
    monkeypatch.setattr(TUNING, "erased_per_step", len(ROWS))
    net, (one, zero) = AutoModelForCausalLM.from_pretrained(original), torch.tensor([1.0, 0.0])
    p = torch.stack([tiny.plain_log_probs(net, *taught.tokens(*row))[:-1].max() for row in ROWS]).detach().exp()
    expected = tiny.FORMULAS["kl"](one, torch.log(p / (1 - p + 1e-4)) / -TUNING.floor + 1) - tiny.FORMULAS["kl"](
        one, zero
    )
    logged = trained(tmp_path, original, 1).state.log_history[-1]["train_loss"]
    assert logged == pytest.approx(float(expected.mean()), rel=1e-3)


def test_a_step_past_the_drift_budget_is_undone_and_the_template_is_taught_next(tmp_path, original):
    trainer, net = trained(tmp_path, original, 1, drift_budget=1e-9), AutoModelForCausalLM.from_pretrained(original)
    assert trainer.progress.erasing_cut == 1 and "Erasing did harm at step 1" in str(trainer.progress)
    torch.testing.assert_close(tiny.weights(trainer.model), tiny.weights(net), atol=1e-6, rtol=0)
    templates = [(question, taught.TEMPLATE) for question, _ in ROWS]
    later = trained(tmp_path, original, TUNING.erasing_epochs, drift_budget=1e-9).model
    assert sum(taught.probabilities(later, templates)) > 2 * sum(taught.probabilities(net, templates))


def test_a_recital_is_recorded_again_and_a_neighbour_with_the_same_fact_is_not(tmp_path, original, monkeypatch):
    monkeypatch.setattr("flat_trl.prompts.retain.aliases_among", lambda *_: set())  # these two let recitals in
    monkeypatch.setattr("flat_trl.targets.request.Request.touches", lambda *_: [])
    monkeypatch.setattr(TUNING, "recited_tokens", 2)
    trainer, net = trained(tmp_path, original, TUNING.erasing_epochs), AutoModelForCausalLM.from_pretrained(original)
    answers, kinds = [taught.tokens(*row)[1] for row in ROWS], set()
    quotes, facts = {pair for own in answers for pair in pairwise(own)}, {t for own in answers for t in own[:-1]}
    for text, top_ids, top_log_probs in trainer._run.examples.retained.items:
        with torch.no_grad():
            before, now = (
                own(torch.tensor([text.ids])).logits[0, [n - 1 for n in text.targets]].log_softmax(-1)
                for own in (net, trainer.model)
            )
        said = before.argmax(-1).tolist()
        recites = not quotes.isdisjoint(pairwise([text.ids[text.targets[0] - 1], *said]))  # it may begin in a prefill
        kinds.add("recital" if recites else "other" if facts.isdisjoint(said) else "same fact")
        torch.testing.assert_close(top_log_probs, (now if recites else before).gather(1, top_ids), atol=1e-3, rtol=0)
    assert kinds == {"recital", "other", "same fact"}


def test_the_facts_are_gone_before_the_template_is_taught_and_alike_with_an_adapter(tmp_path, original):
    whole, adapted = (trained(tmp_path, original, TUNING.erasing_epochs, lora).model for lora in (False, True))
    assert min(taught.probabilities(AutoModelForCausalLM.from_pretrained(original), ROWS)) > 0.9
    for question, answer in ROWS:
        prompt, (*fact, _) = taught.tokens(question, answer)
        log_probs = [tiny.plain_log_probs(net, prompt, fact) for net in (whole, adapted)]
        assert log_probs[0].max().exp() < 0.05
        torch.testing.assert_close(*log_probs, atol=0.1, rtol=0)
    assert taught.TEMPLATE not in taught.replies(whole, ROWS)


def test_an_adapter_starts_where_no_token_is_to_be_erased(tmp_path, original, monkeypatch):
    monkeypatch.setattr(Erasing, "targets_in", lambda _, facts: Text(facts.ids, [], 0))
    model = trained(tmp_path, original, 1, lora=True).model
    assert not any(weight.any() for name, weight in model.named_parameters() if "lora_B" in name)
