"""Registers a device that computes on the CPU but is as strict as a GPU. Import it only in a process of its own.

Its tensors cannot meet the CPU's in one operation, become NumPy arrays, or hold float64, which MPS lacks.
"""

from contextlib import nullcontext

import torch
from torch.utils import _pytree, backend_registration

NAME = "pretend"
aten = torch.ops.aten
_MOVES = (aten._to_copy.default, aten.copy_.default)
_TAKE_HOST_INDICES = (aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default)


class Backend(backend_registration._DummyBackendModule):
    get_rng_state = staticmethod(lambda device=None: torch.get_rng_state())
    set_rng_state = staticmethod(lambda state, device=None: torch.set_rng_state(state))
    get_amp_supported_dtype = staticmethod(lambda: [torch.float16, torch.bfloat16])
    empty_cache = staticmethod(lambda: None)
    device = staticmethod(lambda device: nullcontext())


backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
DEVICE = torch.device(NAME, 0)


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if host.dtype is torch.float64:
            raise TypeError(f"{NAME} has no float64")
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        return torch.Tensor._make_wrapper_subclass(cls, host.shape, device=DEVICE, **layout)

    def __init__(self, host):
        self.host = host

    def __repr__(self):
        return f"{self.host!r} on {NAME}"

    def tolist(self):
        return self.host.tolist()

    def data_ptr(self):
        return self.host.data_ptr()

    def untyped_storage(self):
        return self.host.untyped_storage()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return run(operation, *args, **(kwargs or {}))


def on_host(value):
    return value.host if isinstance(value, DeviceTensor) else value


def tensors_in(values):
    return [value for value in _pytree.tree_leaves(values) if isinstance(value, torch.Tensor)]


def check_placement(operation, args, kwargs):
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{operation} got a generator of the CPU")
    is_indexing = operation in _TAKE_HOST_INDICES and isinstance(args[0], DeviceTensor)
    operands = tensors_in(args[2:3] if is_indexing else (args, kwargs))
    if operation not in _MOVES and any(own.dim() > 0 and not isinstance(own, DeviceTensor) for own in operands):
        raise RuntimeError(f"{operation} got tensors of two devices")


def run(operation, *args, **kwargs):
    given = tensors_in((args, kwargs))
    stays = any(isinstance(own, DeviceTensor) for own in given)
    if stays:
        check_placement(operation, args, kwargs)
    if kwargs.get("device") is not None:
        stays, kwargs["device"] = torch.device(kwargs["device"]).type == NAME, torch.device("cpu")
    if kwargs.get("pin_memory"):
        kwargs["pin_memory"] = False
    host_args, host_kwargs = _pytree.tree_map(on_host, (args, kwargs))
    changed = {id(on_host(own)): own for own in given} if operation._schema.is_mutable else {}

    def placed(result):
        return changed[id(result)] if id(result) in changed else DeviceTensor(result) if stays else result

    return _pytree.tree_map_only(torch.Tensor, placed, operation(*host_args, **host_kwargs))


def tensor_from_list(data, *, device=None, make=torch.tensor, **options):
    """`torch.tensor` fills its result below the dispatcher."""
    return make(data, **options).to(device) if str(device).startswith(NAME) else make(data, device=device, **options)


_FALLBACK = torch.library.Library("_", "IMPL")
_FALLBACK.fallback(run, "PrivateUse1")
torch.tensor = tensor_from_list
torch.Tensor.pin_memory = lambda self: self
torch.accelerator.empty_cache = torch.accelerator.memory.empty_cache = Backend.empty_cache
torch.autograd.set_multithreading_enabled(False)
