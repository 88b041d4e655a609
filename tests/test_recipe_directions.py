"""Which matrices the `auto` preset trains, and in which directions."""

import pytest
import tiny
import torch
from peft import LoraConfig, PromptTuningConfig, get_peft_model
from transformers import AutoConfig, AutoModelForCausalLM
from transformers.pytorch_utils import Conv1D

from flat_trl.data.texts import Text
from flat_trl.errors import InputError
from flat_trl.recipe import adapters, directions
from flat_trl.recipe.layers import Matrix, chosen_matrices


def gradient(layer, inputs):
    layer.zero_grad()
    layer(inputs).sin().sum().backward()
    return layer.weight.grad.T.clone() if isinstance(layer, Conv1D) else layer.weight.grad.clone()


@pytest.mark.parametrize("conv", [False, True])
@pytest.mark.parametrize(("width", "tokens"), [(24, 1500), (24, 9), (1100, 60)])  # the last is sketched
def test_the_gradient_is_multiplied_by_the_inverse(conv, width, tokens):
    torch.manual_seed(width + tokens)
    layer = Conv1D(5, width) if conv else torch.nn.Linear(width, 5)
    matrices, anchors = {"one": Matrix(layer, [layer], layer)}, torch.randn(tokens, width) * torch.rand(width) + 0.5
    texts = [Text(list(range(at, at + 3)), [2], 0) for at in range(0, tokens, 3)]
    found = directions.find(matrices, texts, lambda text: layer(anchors[None, [*text.ids, 0, 0]]), 10.0, seed=0)

    inputs, moments = torch.randn(1, 7, width), (anchors.T @ anchors).double()
    plain = gradient(layer, inputs)
    expected = plain.double() @ torch.linalg.inv(torch.eye(width) + 10 * moments / moments.diag().mean())
    with directions.avoided(matrices, found):
        for _ in range(2):  # a second pass must not add a second hook
            torch.testing.assert_close(gradient(layer, inputs), expected.float(), atol=2e-3, rtol=0)
    assert gradient(layer, inputs).equal(plain)


def test_an_aimed_adapter_reads_what_only_the_forget_rows_use():
    torch.manual_seed(0)
    layer, inputs = torch.nn.Linear(12, 3, bias=False), torch.zeros(80, 12)
    inputs[:40, :4], inputs[40:, :8] = torch.randn(40, 4), torch.randn(40, 8)  # anchors, then the rows to forget
    matrices, texts = {"one": Matrix(layer, [layer], None)}, [Text([n], [n], 0) for n in range(80)]

    def read(text):
        layer(inputs[None, text.ids])

    rows = adapters.aimed_rows(matrices, texts[40:], read, directions.find(matrices, texts[:40], read, 1000.0, 0), 0)
    shared, own, unused = (part.norm(dim=1) for part in rows["one"].split(4, dim=1))
    assert own.tolist() == pytest.approx([4.0] * 3, abs=1e-3) and shared.max() < 0.02 and unused.max() < 1e-4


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
    assert list(chosen_matrices(net)) == [name.format(layer) for layer in range(0, 16, 2)]


def test_an_adapter_without_mlps_is_trained_where_it_is():
    matrices = chosen_matrices(get_peft_model(tiny.model(), LoraConfig(target_modules=["v_proj"])))
    assert list(matrices) == ["layers.0.self_attn.v_proj", "layers.1.self_attn.v_proj"]


def test_a_model_without_a_trainable_matrix_is_refused(tmp_path):
    prompt = PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2)
    with pytest.raises(InputError, match="trainable matrix or a LoRA adapter"):
        tiny.trainer(tmp_path, settings={"preset": "auto"}, peft_config=prompt)
