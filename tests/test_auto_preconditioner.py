"""Which matrices the `auto` preset trains, and in which directions."""

import pytest
import scipy.linalg
import tiny
import torch
from peft import LoraConfig, PromptTuningConfig, get_peft_model
from transformers import AutoConfig, AutoModelForCausalLM
from transformers.pytorch_utils import Conv1D

from flat_trl.errors import InputError
from flat_trl.methods.auto import adapters, preconditioner
from flat_trl.methods.auto.layers import chosen_matrices
from flat_trl.methods.auto.tuning import TUNING
from flat_trl.methods.matrices import Matrix


def gradient(layer, inputs):
    layer.zero_grad()
    layer(inputs).sin().sum().backward()
    return layer.weight.grad.T.clone() if isinstance(layer, Conv1D) else layer.weight.grad.clone()


def basis_of(layer, kept, forgotten, rank, weight=10.0):
    discriminant = preconditioner.Discriminant({"one": Matrix(layer, [layer], layer)}, weight, 0)
    with discriminant.keeping(lambda rows: rows):
        for part in kept.split(3):
            layer(part[None])
    with discriminant.forgetting(lambda rows: rows, {"one": rank}, TUNING.emphasis) as bases:
        layer(forgotten[None])
    return bases["one"]


@pytest.mark.parametrize(("width", "tokens"), [(24, 1500), (24, 9), (200, 30)])  # the last is sketched
def test_the_basis_has_the_leading_generalised_eigenvectors(width, tokens, monkeypatch):
    monkeypatch.setattr(preconditioner, "_WIDEST_EXACT", 100)
    monkeypatch.setattr(preconditioner, "_RANK", 50)
    torch.manual_seed(width + tokens)
    kept, forgotten = (torch.randn(count, width) * torch.rand(width) + 0.5 for count in (tokens, 40))
    basis = basis_of(torch.nn.Linear(width, 5), kept, forgotten, rank=6).double()

    moments, others = (kept.T @ kept).double(), (forgotten.T @ forgotten).double()
    ratios, vectors = scipy.linalg.eigh(others, torch.eye(width) + 10 * moments / moments.diag().mean())
    ratios, vectors = torch.tensor(ratios[-6:]), torch.tensor(vectors[:, -6:])
    expected = vectors * (ratios / ratios.sum()) ** (2 * TUNING.emphasis) @ vectors.T
    torch.testing.assert_close(basis.T @ basis, expected, atol=2e-3, rtol=0)


def test_a_basis_with_more_rows_than_the_texts_have_tokens_is_filled_with_zeros():
    torch.manual_seed(0)
    basis = basis_of(torch.nn.Linear(12, 5), torch.randn(99, 12), torch.randn(3, 12), rank=20)
    assert basis.any(dim=1).tolist() == [True] * 3 + [False] * 17


@pytest.mark.parametrize("conv", [False, True])
def test_for_another_optimizer_the_gradient_is_put_into_the_basis(conv):
    torch.manual_seed(0)
    layer, basis, inputs = Conv1D(5, 12) if conv else torch.nn.Linear(12, 5), torch.randn(3, 12), torch.randn(1, 7, 12)
    plain = gradient(layer, inputs)
    with preconditioner.applied({"one": Matrix(layer, [layer], layer)}, {"one": basis}):
        for _ in range(2):  # a second pass must not add a second hook
            torch.testing.assert_close(gradient(layer, inputs), plain @ basis.T @ basis)
    assert gradient(layer, inputs).equal(plain)


def test_one_huge_activation_does_not_leave_the_other_directions_unprotected():
    torch.manual_seed(0)
    inputs, covariance = torch.randn(400, 8), preconditioner.Covariance(None)
    inputs[0, 0] = 1e4
    covariance.add(inputs)
    assert covariance.inverse(30.0)(torch.eye(8).double()).diag().max() < 1.5 / 31


def test_an_adapter_that_starts_from_a_basis_reads_it_and_changes_nothing():
    net = get_peft_model(tiny.model(), LoraConfig(r=4, target_modules=["down_proj"]))
    before, matrices = tiny.plain_log_probs(net, [5, 6], [7, 8]), chosen_matrices(net)
    bases = {name: 3 * torch.eye(*matrix.reader.weight.shape) for name, matrix in matrices.items()}
    adapters.start_from(net, matrices, bases)
    assert tiny.plain_log_probs(net, [5, 6], [7, 8]).equal(before)
    assert all(matrix.reader.weight.equal(bases[name] / 3) for name, matrix in matrices.items())


@pytest.mark.parametrize(
    ("kind", "sizes", "name"),
    [
        ("llama", {}, "layers.{}.mlp.down_proj"),
        ("gpt2", {}, "h.{}.mlp.c_proj"),
        ("phi", {}, "layers.{}.mlp.fc2"),
        ("opt", {"ffn_dim": 32, "word_embed_proj_dim": 16}, "layers.{}.fc2"),
        ("gpt_neox", {}, "layers.{}.mlp.dense_4h_to_h"),
        ("mamba", {}, "layers.{}.mixer.out_proj"),
    ],
)
def test_twelve_evenly_spaced_output_matrices_are_chosen(kind, sizes, name):
    shape = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 27, "num_attention_heads": 2}
    net = AutoModelForCausalLM.from_config(AutoConfig.for_model(kind, vocab_size=20, **shape, **sizes))
    assert list(chosen_matrices(net)) == [name.format(layer) for layer in range(0, 23, 2)]


def test_a_mixture_of_experts_is_trained_in_its_attention():
    assert {name.partition(".self_attn.")[2] for name in chosen_matrices(tiny.model("mixtral"))} == {
        f"{letter}_proj" for letter in "qkvo"
    }


def test_an_adapter_without_mlps_is_trained_where_it_is():
    matrices = chosen_matrices(get_peft_model(tiny.model(), LoraConfig(target_modules=["v_proj"])))
    assert list(matrices) == ["layers.0.self_attn.v_proj", "layers.1.self_attn.v_proj"]


def test_a_model_without_a_trainable_matrix_is_refused(tmp_path):
    prompt = PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2)
    with pytest.raises(InputError, match="no expert, router or embedding, and none is trainable"):
        tiny.trainer(tmp_path, settings={"preset": "auto"}, peft_config=prompt)


def test_padding_does_not_enter_the_basis(tmp_path):
    bases = []
    for multiple in (None, 128):
        settings = {"preset": "auto", "anchor_samples": 8, "max_steps": 1, "pad_to_multiple_of": multiple}
        trainer = tiny.trainer(tmp_path, settings=settings)
        trainer._run.prepare(trainer.model, 0)
        bases.append([basis.T @ basis for basis in trainer._run.bases.values()])
    torch.testing.assert_close(*bases, atol=1e-3, rtol=1e-3)
