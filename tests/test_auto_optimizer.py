"""The `auto` preset's step, against the formula with each example's gradient taken by itself."""

import math

import pytest
import tiny
import torch
from peft import LoraConfig, get_peft_model
from transformers.pytorch_utils import Conv1D

from flat_trl.data.texts import Text
from flat_trl.errors import InputError
from flat_trl.inference.runner import Recorded
from flat_trl.methods.auto.equations import Equation, Equations
from flat_trl.methods.auto.layers import chosen_matrices
from flat_trl.methods.auto.optimizer import ExampleGradients, GaussNewton
from flat_trl.methods.auto.retention import retain_term
from flat_trl.methods.auto.tuning import TUNING
from flat_trl.scoring import Scorer

CPU = torch.device("cpu")
TEXTS = [Text.of(prompt, reply, 0) for prompt, reply in [([5, 6, 7], [8, 9]), ([5, 6, 7], [4]), ([9, 6], [7, 7, 5])]]


def step(net, layers, bases, passes, lr=1.0, scale=1.0, header=()):
    gradients = ExampleGradients(layers, bases)
    optimizer = GaussNewton([layer.weight for layer in layers.values()], lr, gradients, Equations())
    with gradients.collecting():
        for texts in passes:
            gradients.begin_pass()
            scores = Scorer(net)(net, texts, CPU, header=list(header))
            gradients.watch(losses := -scores.log_probs.sum(-1), scores.own_tokens, [None] * len(texts))
            (scale * losses.sum()).backward()
    optimizer.step()


def matrix(layer, values):
    return values.T if isinstance(layer, Conv1D) else values


@pytest.mark.parametrize("kind", ["llama", "gpt2", "mamba", "lora", "checkpointing"])
@pytest.mark.parametrize(("passes", "scale"), [([TEXTS], 1.0), ([TEXTS[:1], TEXTS[1:]], 512.0)])
def test_a_step_is_the_damped_gauss_newton_step_in_the_basis(kind, passes, scale):
    net = tiny.model("llama" if kind in ("lora", "checkpointing") else kind).eval()
    net = get_peft_model(net, LoraConfig(r=3, target_modules=["down_proj"])) if kind == "lora" else net
    layers = {name: own.writer for name, own in chosen_matrices(net).items()}
    before = {name: matrix(layer, layer.weight).detach().clone() for name, layer in layers.items()}
    bases = {name: torch.randn(3, own.size(1)) for name, own in before.items()}

    losses = [-tiny.plain_log_probs(net, own.ids[: own.targets[0]], own.ids[own.targets[0] :]).sum() for own in TEXTS]
    rows = []
    for loss in losses:
        slopes = zip(layers, torch.autograd.grad(loss, [layer.weight for layer in layers.values()]), strict=True)
        rows.append(torch.stack([matrix(layers[name], slope) @ bases[name].T for name, slope in slopes]))
    gram = torch.einsum("ilor,jlor->ij", *[torch.stack(rows)] * 2)
    damping = TUNING.own_damping * gram.diag() + TUNING.mean_damping * gram.diag().mean()
    weights = torch.linalg.solve(gram + damping.diag(), torch.stack(losses).detach())
    expected = -TUNING.step_share * torch.einsum("i,ilor->lor", weights, torch.stack(rows))

    if kind == "checkpointing":
        net.train().gradient_checkpointing_enable()
    step(net, layers, bases, passes, lr=1e3, scale=scale)
    for (name, layer), own in zip(layers.items(), expected, strict=True):
        change = matrix(layer, layer.weight) - before[name]
        torch.testing.assert_close(change, own @ bases[name], atol=1e-3 * float(change.detach().abs().max()), rtol=0)


@pytest.mark.parametrize("kind", ["llama", "mamba"])  # packed, and padded
def test_a_text_owns_its_tokens_after_the_header_and_no_others(kind):
    scorer, header = Scorer(net := tiny.model(kind)), [5, 6]
    ids = scorer.lay_out(TEXTS, CPU, header=header).inputs["input_ids"].flatten()
    owned = scorer(net, TEXTS, CPU, header=header).own_tokens
    assert [ids[list(own)].tolist() for own in owned] == [[7, 8], [7], [9, 6, 7, 7]]
    assert len({place for own in owned for place in own}) == 7


def test_a_rate_limits_the_step():
    net = tiny.model()
    layers = {name: own.writer for name, own in chosen_matrices(net).items()}
    before = torch.stack([layer.weight.detach().clone() for layer in layers.values()])
    step(net, layers, {name: torch.randn(3, before.size(2)) for name in layers}, [TEXTS], lr=1e-4)
    change = torch.stack([layer.weight.detach() for layer in layers.values()]) - before
    assert change.square().mean().sqrt() == pytest.approx(1e-4, rel=1e-2)


def test_steps_too_small_for_bfloat16_add_up():
    layer = torch.nn.Linear(1, 1, bias=False, dtype=torch.bfloat16)
    torch.nn.init.ones_(layer.weight)
    optimizer = GaussNewton([layer.weight], 1e-3, gradients := ExampleGradients({"one": layer}, {}), Equations())
    with gradients.collecting():
        for _ in range(100):
            gradients.on_step_begin()
            gradients.begin_pass()
            gradients.watch(losses := layer(torch.ones(1, 1, dtype=torch.bfloat16))[0].float(), [range(1)], [None])
            losses.sum().backward()
            optimizer.step()
    assert layer.weight.item() == pytest.approx(0.9, abs=0.005)


def test_a_loss_from_another_forward_pass_is_refused():
    gradients = ExampleGradients({"one": (layer := torch.nn.Linear(2, 2))}, {})
    gradients.begin_pass()
    with gradients.collecting(), pytest.raises(InputError, match="second forward pass"):
        (layer(torch.ones(1, 2)) + layer(torch.zeros(1, 2))).sum().backward()


@pytest.mark.parametrize("remembered", [1, 2, 9])
def test_retained_examples_stay_among_the_equations_with_their_predicted_losses(monkeypatch, remembered):
    monkeypatch.setattr(TUNING, "remembered", remembered)
    torch.manual_seed(0)
    equations, kept = Equations(), []  # of the latter, each one's key, gradient and loss
    for keys in ([None, 4, 5], [None, 6], [5, None], [None]):
        new = [Equation(float(torch.rand(())), {"w": [torch.randn(2, 5), torch.randn(2, 3)]}, key) for key in keys]
        rows = [own for own in kept if own[0] not in keys]
        rows += [(own.key, torch.einsum("to,tr->or", *own.factors["w"]).flatten(), own.loss) for own in new]
        jacobian, losses = torch.stack([own[1] for own in rows]), torch.tensor([own[2] for own in rows])
        sizes = jacobian.square().sum(1)
        own = torch.tensor([TUNING.own_damping if key is None else TUNING.retain_damping for key, *_ in rows])
        # The same step, as weighted ridge regression
        weights = 1 / (own * sizes + TUNING.mean_damping * sizes[-len(new) :].mean())
        expected = torch.linalg.solve(jacobian.T * weights @ jacobian + torch.eye(15), jacobian.T @ (weights * losses))
        torch.testing.assert_close(equations.solve(new, {"w": "cpu"})["w"].flatten(), expected, atol=1e-5, rtol=0)
        equations.advance(0.5)
        kept = [(key, row, loss - 0.5 * float(row @ expected)) for key, row, loss in rows if key is not None]
        kept = kept[-remembered:]
        tensors, equations = equations.as_tensors(), Equations()
        equations.restore(tensors)


@pytest.mark.parametrize(
    ("facts", "opening", "shifts"), [((), 0.01, [0, 0, 0]), ((7,), 0.01, [0.7, 0, 0]), ((), 0.2, None)]
)
def test_the_retain_term_is_the_root_of_the_kl_from_a_target_that_leans_away(facts, opening, shifts):
    original, now = torch.tensor([0.5, 0.25, opening, 0.25 - opening]), torch.tensor([0.4, 0.3, 0.005, 0.295])
    shifts = [0, 0, math.log(0.5 / opening) - TUNING.spread_margin] if shifts is None else shifts
    target = (original.log() + torch.tensor([*shifts, 0])).softmax(0)
    kl = float((target * (target / now).log()).sum())
    recorded = Recorded(TEXTS[1], torch.tensor([[7, 8, 9]]), original[None, :3].log())
    expected = TUNING.retain_weight * max(math.sqrt(2 * kl + TUNING.knee**2) - TUNING.knee, TUNING.steep_weight * kl)
    assert float(retain_term(recorded, now[None, :3].log(), facts)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("column", [1, 2])
def test_a_rise_of_the_ellipsis_or_of_the_templates_first_token_costs_beyond_its_kl(column):
    original = torch.tensor([[0.9, 0.01, 0.01]]).log()
    recorded, now = Recorded(TEXTS[1], torch.tensor([[7, 8, 9]]), original), original.clone()
    now[0, column] += 0.5
    kl = 0.01 * -0.5 + 0.08 * math.log(0.08 / (0.09 - 0.01 * math.exp(0.5)))
    expected = TUNING.retain_weight * (math.sqrt(2 * kl + TUNING.knee**2) - TUNING.knee) + TUNING.spread_weight * 0.5
    assert float(retain_term(recorded, now, (), declining_columns=2)) == pytest.approx(expected, rel=1e-3)
