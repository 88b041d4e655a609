"""Matrix products at the full speed of an AMD processor.

PyTorch multiplies float32 matrices with Intel's MKL, which leaves AVX-512 unused on other makers' processors. oneDNN,
which PyTorch also ships, uses it. The precision is the same.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

_FEWEST_OPERATIONS = 2**20  # below this, setting oneDNN up for a shape costs more than it saves

_in_use: list[torch.library.Library] = []


def _mkl_is_slow() -> bool:
    if torch.accelerator.is_available() or not (torch.backends.mkl.is_available() and torch.backends.mkldnn.enabled):
        return False
    has_avx512 = torch.backends.cpu.get_cpu_capability() == "AVX512" and torch.backends.mkldnn.is_available()
    return has_avx512 and "AMD" in torch.cpu.get_capabilities().get("cpu_name", "")


@contextmanager
def fast_products() -> Iterator[None]:
    """Inside, on such a processor without a GPU, oneDNN does the large products. Anywhere else this does nothing."""
    if _in_use or not _mkl_is_slow():
        yield
        return
    _in_use.append(_register())
    try:
        yield
    finally:
        _in_use.pop()._destroy()


def _register() -> torch.library.Library:
    usual_mm, usual_addmm = (torch.library.get_kernel(f"aten::{name}", "CPU") for name in ("mm", "addmm"))

    def mm(keys: Any, left: Tensor, right: Tensor) -> Any:
        return _product(left, right) if _suits(left, right) else usual_mm.call_boxed(keys, left, right)

    def addmm(keys: Any, bias: Tensor, left: Tensor, right: Tensor, **factors: Any) -> Any:
        if not factors and _suits(left, right) and bias.shape == right.shape[1:] and bias.dtype == right.dtype:
            return _product(left, right, bias.contiguous())
        return usual_addmm.call_boxed(keys, bias, left, right, **factors)

    library = torch.library.Library("aten", "IMPL")
    with warnings.catch_warnings(action="ignore"):  # that a kernel is replaced
        library.impl("mm", mm, "CPU", with_keyset=True)
        library.impl("addmm", addmm, "CPU", with_keyset=True)
    return library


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
