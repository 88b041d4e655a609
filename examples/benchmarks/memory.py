"""Hold the estimate of memory against a count of every tensor, for Llama 3.1 8B and Gemma 3 12B.

    python examples/benchmarks/memory.py

The tensors are torch's fake ones, which have a size and no values, so this needs neither a GPU nor the memory. It runs
the product's own scorer and optimizers. It does not count what an allocator or a kernel takes for itself.
"""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from peft import LoraConfig, get_peft_model
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from transformers import AutoModelForCausalLM, Gemma3Config, LlamaConfig

from flat_trl._transformers import checkpoint_activations
from flat_trl.data.texts import Text
from flat_trl.methods.auto.equations import Equation, Equations
from flat_trl.methods.auto.layers import adapter_shape, chosen_matrices
from flat_trl.methods.auto.optimizer import ExampleGradients, GaussNewton
from flat_trl.methods.auto.tuning import TUNING
from flat_trl.methods.matrices import training_only, widths
from flat_trl.models import memory
from flat_trl.models.preparing import linear_layers
from flat_trl.scoring import Scorer, softmax
from flat_trl.training.optimizer import CompensatedAdamW

_GEMMA_TEXT = {"hidden_size": 3840, "intermediate_size": 15360, "num_hidden_layers": 48, "num_attention_heads": 16}
_GEMMA_VISION = {"hidden_size": 1152, "intermediate_size": 4304, "num_hidden_layers": 27, "num_attention_heads": 16}
MODELS = {
    "Llama 3.1 8B": LlamaConfig(
        vocab_size=128256, hidden_size=4096, intermediate_size=14336, num_hidden_layers=32, num_key_value_heads=8
    ),
    "Gemma 3 12B": Gemma3Config(
        text_config={**_GEMMA_TEXT, "num_key_value_heads": 8, "sliding_window": 1024},
        vision_config={**_GEMMA_VISION, "image_size": 896, "patch_size": 14, "vision_use_head": False},
    ),
}
_PRESET = memory.Plan(2, 4 * memory.ROW_TOKENS, memory.PRESET_TOKENS + 400, is_preset=True)
_PAPER = memory.Plan(2, 4 * memory.ROW_TOKENS, 800)
PLANS = {
    "Default": _PRESET,
    "Default, LoRA": replace(_PRESET, lora_rank=TUNING.adapter_ranks * TUNING.rank),
    "Default, float32": replace(_PRESET, value_bytes=4, autocast=True),
    "Paper": _PAPER,
    "Paper, LoRA": replace(_PAPER, lora_rank=16),
    "Audit": memory.Plan(2, 8 * memory.ROW_TOKENS),
}
_TEXT, _TARGETS = 50, 12  # tokens
_CPU = torch.device("cpu")


class Counter(TorchDispatchMode):
    """The bytes of all tensors that are alive, and their peak. Where a fake one's value is read, that is 1."""

    def __init__(self) -> None:
        super().__init__()
        self.bytes = self.peak = 0
        self._alive = weakref.WeakSet[Any]()

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if operation is torch.ops.aten._local_scalar_dense.default and isinstance(args[0], FakeTensor):
            return 1.0 if args[0].is_floating_point() else True
        if operation.__name__.lstrip("_").startswith(("index.", "index_put")):  # a mask would make the size unknown
            masks = (own.nonzero().unbind(1) if getattr(own, "dtype", 0) == torch.bool else [own] for own in args[1])
            args = (args[0], [index for own in masks for index in own], *args[2:])
        results = operation(*args, **(kwargs or {}))
        self.count(tree_leaves(results))
        return results

    def count(self, values: Any) -> None:
        for storage in (own.untyped_storage() for own in values if isinstance(own, torch.Tensor)):
            if storage not in self._alive:
                self._alive.add(storage)
                self._add(storage.nbytes())
                weakref.finalize(storage, self._add, -storage.nbytes())

    def _add(self, size: int) -> None:
        self.bytes += size
        self.peak = max(self.peak, self.bytes)


def _fake_model(config: Any, plan: memory.Plan, fake: FakeTensorMode) -> Any:
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(config, dtype={2: torch.bfloat16, 4: torch.float32}[plan.value_bytes])
        if plan.lora_rank:
            modules = adapter_shape(model)[1] if plan.is_preset else linear_layers(model)
            model = get_peft_model(model, LoraConfig(r=plan.lora_rank, target_modules=modules))
    with fake:
        weights = {
            own: torch.nn.Parameter(torch.empty(own.shape, dtype=own.dtype), own.requires_grad)
            for own in model.parameters()
        }
    for module in model.modules():
        for name, own in list(module.named_parameters(recurse=False)):
            setattr(module, name, weights[own])
        for name, own in list(module.named_buffers(recurse=False)):
            setattr(module, name, torch.ones_like(own, device="cpu"))
    checkpoint_activations(model)
    return model


@contextmanager
def _preset_optimizer(model: Any, plan: memory.Plan, fake: FakeTensorMode) -> Iterator[tuple[Any, ExampleGradients]]:
    """As in the middle of a run, with the largest bases and all the equations that it may remember."""
    layers: dict[str, Any] = {name: own.writer for name, own in chosen_matrices(model).items()}
    equations, values = Equations(), sum(widths(own)[1] + TUNING.rank for own in layers.values())
    tokens = memory.REMEMBERED_VALUES // values // TUNING.remembered
    rank = TUNING.rank + TUNING.erasing_rank
    with fake:
        bases = {name: torch.empty(rank, widths(own)[0]) for name, own in layers.items() if not plan.lora_rank}
        sides = {name: [torch.empty(tokens, n) for n in (widths(own)[1], TUNING.rank)] for name, own in layers.items()}
        for key in range(TUNING.remembered):
            equations.rows.append(Equation(1.0, {name: [s.clone() for s in own] for name, own in sides.items()}, key))
        equations.gram = torch.empty(TUNING.remembered, TUNING.remembered, dtype=torch.float64)
    gradients = ExampleGradients(layers, bases)
    gradients.part = slice(TUNING.rank)
    optimizer = GaussNewton([own.weight for own in layers.values()], 1.0, gradients, equations)
    optimizer.step()  # with no example, it only makes its state
    with training_only(model, layers.values()), gradients.collecting():
        yield optimizer, gradients


def _step(model: Any, plan: memory.Plan, optimizer: Any, gradients: Any, fake: FakeTensorMode) -> None:
    texts = [Text.of([n] * (_TEXT - _TARGETS), [n] * _TARGETS, n) for n in range(plan.trained // _TEXT)]
    if gradients:
        gradients.on_step_begin()
    with torch.autocast("cpu", enabled=plan.autocast):
        scores = Scorer(model)(model.train(), texts, _CPU, header=[])
    losses = -scores.log_probs.sum(-1)
    if gradients:
        gradients.watch(losses, scores.own_tokens, [None] * len(texts))
    losses.sum().backward()
    with fake:
        optimizer.step()
    model.zero_grad()


@torch.no_grad()
def _generate(model: Any, plan: memory.Plan) -> None:
    """Its worst case: the prompts take up all the tokens."""
    ids = torch.ones(plan.generated // 128, 128, dtype=torch.long)
    model.eval()(input_ids=ids, use_cache=True, logits_to_keep=1)


def counted(config: Any, plan: memory.Plan) -> int:
    """The peak of a step with the optimizer's state in place, and of generation beside that state."""
    softmax._CHUNK_VALUES, usual = softmax._GPU_CHUNK_VALUES, softmax._CHUNK_VALUES
    model = _fake_model(config, plan, fake := FakeTensorMode(allow_non_fake_inputs=True))
    adamw = torch.optim.AdamW if plan.lora_rank else CompensatedAdamW
    paper = nullcontext((adamw([own for own in model.parameters() if own.requires_grad]), None))
    with Counter() as counter, _preset_optimizer(model, plan, fake) if plan.is_preset else paper as parts:
        counter.count(model.parameters())
        for _ in range((2 - plan.is_preset) * bool(plan.trained)):
            _step(model, plan, parts[0], parts[1], fake)
        _generate(model, plan)
    softmax._CHUNK_VALUES = usual
    return counter.peak


def estimated(config: Any, plan: memory.Plan) -> float:
    shape = memory.Shape.of(config)
    assert shape is not None
    return memory.estimate(shape, plan)


if __name__ == "__main__":
    print("| Estimate and count, in GB |", " | ".join(MODELS), "|\n" + "| --- " * (len(MODELS) + 1) + "|")
    for label, plan in PLANS.items():
        cells = (f"{estimated(own, plan) / 1e9:.1f}, {counted(own, plan) / 1e9:.1f}" for own in MODELS.values())
        print(f"| {label} |", " | ".join(cells), "|", flush=True)
