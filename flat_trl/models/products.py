"""The kernels that suit our passes, in the same precision. Outside, torch is as it was.

cuDNN's attention, which is the default on an H100, builds a plan for each shape, and each step of decoding has its own.

PyTorch multiplies float32 matrices with Intel's MKL, which leaves AVX-512 unused on other makers' processors. oneDNN,
which PyTorch also ships, uses it. Where oneDNN has no kernel for bfloat16, PyTorch's own is up to 30 times as slow as
a product in float32 that is rounded.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

_FEWEST_OPERATIONS = 2**20  # below this, setting oneDNN up for a shape costs more than it saves
_ATTENTION = ("_scaled_dot_product_flash_attention_for_cpu", "_scaled_dot_product_flash_attention_for_cpu_backward")

_in_use: list[torch.library.Library] = []


def _mkl_is_slow() -> bool:
    if torch.accelerator.is_available() or not (torch.backends.mkl.is_available() and torch.backends.mkldnn.enabled):
        return False
    has_avx512 = torch.backends.cpu.get_cpu_capability() == "AVX512" and torch.backends.mkldnn.is_available()
    return has_avx512 and "AMD" in torch.cpu.get_capabilities().get("cpu_name", "")


def _bfloat16_is_slow() -> bool:
    has_kernel = torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()
    return not (torch.accelerator.is_available() or has_kernel)


@contextmanager
def fast_products() -> Iterator[None]:
    """Inside, attention does without cuDNN, and such a processor without a GPU uses the faster kernels."""
    with ExitStack() as undo:
        undo.callback(torch.backends.cuda.enable_cudnn_sdp, torch.backends.cuda.cudnn_sdp_enabled())
        torch.backends.cuda.enable_cudnn_sdp(False)
        if not _in_use and (_mkl_is_slow() or _bfloat16_is_slow()):
            _in_use.append(_register())
            undo.callback(lambda: _in_use.pop()._destroy())
        yield


def _register() -> torch.library.Library:
    usual = {name: torch.library.get_kernel(f"aten::{name}", "CPU").call_boxed for name in ("mm", "addmm", *_ATTENTION)}

    def mm(keys: Any, left: Tensor, right: Tensor) -> Any:
        return _product(left, right) if _suits(left, right) else usual["mm"](keys, left, right)

    def addmm(keys: Any, bias: Tensor, left: Tensor, right: Tensor, **factors: Any) -> Any:
        if not factors and _suits(left, right) and bias.shape == right.shape[1:] and bias.dtype == right.dtype:
            return _product(left, right, bias.contiguous())
        return usual["addmm"](keys, bias, left, right, **factors)

    kernels: dict[str, Any] = {"mm": mm, "addmm": addmm} if _mkl_is_slow() else {}
    if _bfloat16_is_slow():
        kernels = {name: partial(_in_float32, own, name == _ATTENTION[0]) for name, own in (usual | kernels).items()}
    library = torch.library.Library("aten", "IMPL")
    with warnings.catch_warnings(action="ignore"):  # that a kernel is replaced
        for name, kernel in kernels.items():
            library.impl(name, kernel, "CPU", with_keyset=True)
    return library


def _in_float32(kernel: Callable[..., Any], has_log_sums: bool, keys: Any, *values: Any, **options: Any) -> Any:
    """Attention's second result, its log sums, is float32 in any case."""
    if not values[0].dtype == values[1].dtype == torch.bfloat16:
        return kernel(keys, *values, **options)
    values, options = tree_map_only(Tensor, Tensor.float, (values, options))
    results = kernel(keys, *values, **options)
    return (results[0].bfloat16(), results[1]) if has_log_sums else tree_map_only(Tensor, Tensor.bfloat16, results)


def _suits(left: Tensor, right: Tensor) -> bool:
    """Whatever does not suit goes to the usual kernel, which also raises the usual errors."""
    if not (left.dtype == right.dtype == torch.float32 and left.dim() == right.dim() == 2):
        return False
    (rows, inner), columns = left.shape, right.shape[1]
    is_dense = right.stride() in ((columns, 1), (1, inner))
    is_large = min(rows, inner, columns) > 1 and rows * inner * columns >= _FEWEST_OPERATIONS
    return is_dense and is_large and inner == right.shape[0]


def _product(left: Tensor, right: Tensor, bias: Tensor | None = None) -> Any:
    return torch.ops.mkldnn._linear_pointwise.default(left, right.T, bias, "none", [], "")
