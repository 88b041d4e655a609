"""Which matrices the `auto` preset trains, and in which directions."""

from dataclasses import replace

import pytest
import tiny
import torch
from peft import LoraConfig, PromptTuningConfig, get_peft_model
from transformers import AutoConfig, AutoModelForCausalLM
from transformers.pytorch_utils import Conv1D

from flat_trl.data.texts import Text
from flat_trl.errors import InputError
from flat_trl.inference.runner import Runner
from flat_trl.methods.auto import adapters, preconditioner
from flat_trl.methods.auto.layers import chosen_matrices, preconditioned_rate
from flat_trl.methods.auto.optimizer import ScalarAdam
from flat_trl.methods.auto.subject_keys import subject_keys
from flat_trl.methods.matrices import Matrix
from flat_trl.scoring import Scorer


def gradient(layer, inputs):
    layer.zero_grad()
    layer(inputs).sin().sum().backward()
    return layer.weight.grad.T.clone() if isinstance(layer, Conv1D) else layer.weight.grad.clone()


@pytest.mark.parametrize("conv", [False, True])
@pytest.mark.parametrize(("width", "tokens"), [(24, 1500), (24, 9), (200, 30)])  # the last is sketched
def test_the_gradient_is_multiplied_by_the_inverse(conv, width, tokens, monkeypatch):
    monkeypatch.setattr(preconditioner, "_WIDEST_EXACT", 100)
    monkeypatch.setattr(preconditioner, "_RANK", 50)
    torch.manual_seed(width + tokens)
    layer = Conv1D(5, width) if conv else torch.nn.Linear(width, 5)
    matrices, kept = {"one": Matrix(layer, [layer], layer)}, torch.randn(tokens, width) * torch.rand(width) + 0.5
    with preconditioner.measuring_inputs(matrices, found := {}, 10.0, seed=0):
        for part in kept.split(3):
            layer(part[None])

    inputs, moments = torch.randn(1, 7, width), (kept.T @ kept).double()
    plain = gradient(layer, inputs)
    expected = plain.double() @ torch.linalg.inv(torch.eye(width) + 10 * moments / moments.diag().mean())
    with preconditioner.applied(matrices, found):
        for _ in range(2):  # a second pass must not add a second hook
            torch.testing.assert_close(gradient(layer, inputs), expected.float(), atol=2e-3, rtol=0)
    assert gradient(layer, inputs).equal(plain)


@pytest.mark.parametrize("kind", ["linear", "conv", "adapter"])
def test_the_other_side_is_multiplied_by_the_inverse_covariance_of_the_output_gradients(kind):
    torch.manual_seed(0)
    first, second = torch.nn.Linear(6, 3), Conv1D(5, 3) if kind == "conv" else torch.nn.Linear(3, 5)
    net = torch.nn.Sequential(first, second)
    matrices = {"one": Matrix(first, [first, second], net) if kind == "adapter" else Matrix(second, [second], second)}
    slopes = torch.randn(40, 5) * torch.rand(5) + 0.5  # the gradients at the outputs
    values = ((net(torch.randn(10, 6)) * part).sum() for part in slopes.split(10))
    found = preconditioner.output_preconditioners(matrices, values, 4.0, seed=0)
    assert second.weight.grad is None

    inputs, moments = torch.randn(7, 3), slopes.T @ slopes
    expected = torch.linalg.solve(torch.eye(5) + 4 * moments / moments.diag().mean(), gradient(second, inputs))
    with preconditioner.applied(matrices, found):
        torch.testing.assert_close(gradient(second, inputs), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("sketched", [False, True])
def test_a_step_goes_further_at_a_subject_s_key_and_no_further_at_inputs_that_are_told_apart_from_it(sketched):
    torch.manual_seed(0)
    layer, root = torch.nn.Linear(12, 5), torch.randn(4, 12) / 6
    p = torch.eye(12) - root.T @ root
    stored, key, other = root if sketched else p, torch.randn(1, 12), torch.randn(1, 12)
    other -= (other @ p @ key.T) / (key @ p @ key.T) * key
    found = {"one": stored, "one" + preconditioner.SUBJECTS: preconditioner.subject_boost(key, stored, 21.0)}
    inputs = torch.randn(7, 12)
    plain = gradient(layer, inputs) @ p
    with preconditioner.applied({"one": Matrix(layer, [layer], layer)}, found):
        step = gradient(layer, inputs)
    torch.testing.assert_close(step @ key.T, (1 + 21 / 1.05) * plain @ key.T, atol=1e-3, rtol=1e-4)  # with the ridge
    torch.testing.assert_close(step @ other.T, plain @ other.T, atol=1e-3, rtol=1e-4)


def test_a_key_that_is_given_twice_is_not_boosted_twice():
    key = torch.randn(1, 12, generator=torch.Generator().manual_seed(0))
    boost = preconditioner.subject_boost(key.repeat(2, 1), torch.eye(12), 10.0)
    torch.testing.assert_close(key @ boost.T @ boost, 10 / 1.025 * key)


@pytest.mark.parametrize("multiple", [None, 8])
@pytest.mark.parametrize("soft_prompt", [False, True])
def test_a_subject_s_key_is_the_mean_input_at_the_last_token_of_its_texts(multiple, soft_prompt):
    net = tiny.model()
    matrices, read = chosen_matrices(net), {}
    if soft_prompt:
        net = get_peft_model(net, PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3))
    runner = replace(Runner.alone(net, tiny.tokenizer(), 8), scorer=Scorer(net, multiple))
    texts = [[[5, 6, 7], [9, 8, 8, 4, 7]], [[5, 11]]]
    keys = subject_keys(matrices, texts, runner)

    def last_input(name, ids):
        with matrices[name].reader.register_forward_pre_hook(lambda _, inputs: read.update(last=inputs[0][0, -1])):
            net(input_ids=torch.tensor([ids]))
        return read["last"].detach()

    assert keys.keys() == matrices.keys()
    for name, own in keys.items():
        expected = [torch.stack([last_input(name, ids) for ids in subject]).mean(0) for subject in texts]
        torch.testing.assert_close(own, torch.stack(expected))


def test_sampled_log_likelihoods_have_the_fisher_matrix_as_their_gradient_s_covariance():
    """For the logits of one softmax, that is diag(p) - ppᵀ."""
    net, text = tiny.model(), Text.of([5, 6, 7], [8], 0)
    runner, size = Runner.alone(net, tiny.tokenizer(), 8), net.config.vocab_size
    net.lm_head.bias = torch.nn.Parameter(torch.full((size,), -30.0).index_fill(0, torch.arange(3), 0.0))
    (recorded,) = runner.record([text])
    values = runner.sampled_log_likelihoods([recorded] * 12 * 300, seed=0)
    slopes = torch.stack([torch.autograd.grad(value, net.lm_head.bias)[0][:3] for value in values])  # of 12 draws each
    p = net(torch.tensor([text.ids[:3]])).logits[0, -1].softmax(-1).detach()[:3]
    torch.testing.assert_close(slopes.T @ slopes / (12 * 300), p.diag() - p.outer(p), atol=0.05, rtol=0)


def test_one_huge_activation_does_not_leave_the_other_directions_unprotected():
    torch.manual_seed(0)
    inputs, covariance = torch.randn(400, 8), preconditioner.Covariance(None)
    inputs[0, 0] = 1e4
    covariance.add(inputs)
    assert covariance.preconditioner(30.0).diag().max() < 1.5 / 31


def test_the_optimizer_keeps_the_direction_and_steps_by_the_rate():
    torch.manual_seed(0)
    weights = [torch.nn.Parameter(torch.zeros(size)) for size in (5, 9)]
    slope, optimizer = torch.randn(14) * torch.logspace(-3, 2, 14), ScalarAdam(weights, lr=0.01)
    for _ in range(3):
        optimizer.zero_grad()
        (torch.cat(weights) @ slope).backward()
        optimizer.step()
    torch.testing.assert_close(torch.cat(weights).detach(), -0.03 * slope / slope.square().mean().sqrt())


def test_an_adapter_that_starts_from_zero_changes_nothing():
    net = get_peft_model(tiny.model(), LoraConfig(r=4, target_modules=["down_proj"]))
    before, matrices = tiny.plain_log_probs(net, [5, 6], [7, 8]), chosen_matrices(net)
    adapters.start_from_zero(net, matrices, 3.0, seed=0, preconditioners={}, sketches={})
    assert tiny.plain_log_probs(net, [5, 6], [7, 8]).equal(before)
    for matrix in matrices.values():
        columns = matrix.trained[1].weight.detach()
        torch.testing.assert_close(columns.T @ columns, 9 * torch.eye(4))


def test_a_new_adapter_can_follow_the_preconditioned_gradient_of_the_layers_own_weights():
    torch.manual_seed(0)
    net = get_peft_model(tiny.model(), LoraConfig(r=4, target_modules=["down_proj"]))
    matrices, sides, expected = chosen_matrices(net), {}, {}

    def loss():
        return net(torch.tensor([[5, 6, 7]])).logits[0, :, 9].sum()  # of three tokens, so its gradient has rank 3

    for name, matrix in matrices.items():
        weight = matrix.base.weight.requires_grad_()
        left, right = (torch.diag(0.2 + torch.rand(size)) for size in weight.shape)
        sides |= {name + preconditioner.OUTPUTS: left, name: right}
        expected[name] = left @ torch.autograd.grad(loss(), weight)[0] @ right
        weight.requires_grad_(False)
    sketches = adapters.gradient_sketches(matrices, (loss() for _ in range(2)), 0, sides)
    adapters.start_from_zero(net, matrices, 1.0, 0, sides, sketches)
    for name, matrix in matrices.items():
        columns, left = matrix.writer.weight.detach(), sides[name + preconditioner.OUTPUTS]
        step = columns @ columns.T @ left.inverse() @ expected[name]  # B Bᵀ G, with the inputs' preconditioner
        assert torch.cosine_similarity(step.flatten(), expected[name].flatten(), dim=0) > 0.999
        assert columns.square().sum(0).mean() == pytest.approx(1.0)


def test_a_wide_adapter_s_rate_follows_the_length_of_its_columns():
    """A step changes the layer by rate times length, so a user's adapter with short columns needs a higher rate."""
    net = get_peft_model(tiny.model(), LoraConfig(r=64, target_modules=["down_proj"]))
    rate, length = preconditioned_rate(net)
    for share in (1.0, 0.5):
        for matrix in chosen_matrices(net).values():
            torch.nn.init.constant_(matrix.writer.weight, share * length / matrix.writer.out_features**0.5)
        assert preconditioned_rate(net)[0] == pytest.approx(rate / share, rel=0.06)


@pytest.mark.parametrize(
    ("kind", "sizes", "name"),
    [
        ("llama", {}, "layers.{}.mlp.down_proj"),
        ("gpt2", {}, "h.{}.mlp.c_proj"),
        ("phi", {}, "layers.{}.mlp.fc2"),
        ("opt", {"ffn_dim": 32, "word_embed_proj_dim": 16}, "layers.{}.fc2"),
        ("gpt_neox", {}, "layers.{}.mlp.dense_4h_to_h"),
        ("mamba", {}, "layers.{}.mixer.out_proj"),
        ("mixtral", {"num_key_value_heads": 1, "head_dim": 4}, "layers.{}.self_attn.o_proj"),
    ],
)
def test_eight_evenly_spaced_output_matrices_are_chosen(kind, sizes, name):
    shape = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 16, "num_attention_heads": 2}
    net = AutoModelForCausalLM.from_config(AutoConfig.for_model(kind, vocab_size=20, **shape, **sizes))
    assert list(chosen_matrices(net)) == [name.format(layer) for layer in (1, 2, 4, 6, 7, 9, 11, 13)]


def test_an_adapter_without_mlps_is_trained_where_it_is():
    matrices = chosen_matrices(get_peft_model(tiny.model(), LoraConfig(target_modules=["v_proj"])))
    assert list(matrices) == ["layers.0.self_attn.v_proj", "layers.1.self_attn.v_proj"]


def test_a_model_without_a_trainable_matrix_is_refused(tmp_path):
    prompt = PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2)
    with pytest.raises(InputError, match="trainable matrix or a LoRA adapter"):
        tiny.trainer(tmp_path, settings={"preset": "auto"}, peft_config=prompt)
