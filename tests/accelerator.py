"""A pretend GPU. Its tensors hold CPU values, claim another device, and obey a GPU's rules.

PyTorch's "lazy" device lends its name, since every build knows it. Nothing of that backend runs.
"""

import collections
import contextlib
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from torchbh.kernels import choice, operators

DEVICE = torch.device("lazy", 0)
# On CUDA these wait for the device: their result's size, or an error, depends on its values.
WAITING = {
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "_linalg_check_errors", "linalg_eig", "linalg_eigvals"),
    *("_linalg_eigh", "linalg_eigh", "_linalg_svd", "linalg_svd", "linalg_pinv"),
}
EAGER = torch.ops.aten
FREE = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view", "detach_"}  # no kernel
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
PRODUCTS = {"mm": 0, "bmm": 0, "matmul": 0, "convolution": 0, "addmm": 1, "baddbmm": 1}  # factors


def _in_tf32(values):
    """Rounded to 10 bits after the point."""
    if values.dtype != torch.float32:
        return values
    return ((values.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _joins(name, operands, *backward):
    """On a GPU, each result that reduces a long row takes one more launch."""
    kernel, _, length = operators.planned(name, operands, *backward)
    return (length > operators.PARTS["cuda"]) * sum(v.layout.shared > 0 for v in kernel.results)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    lazy_conj = False  # whether a real device would only have marked it as conjugated

    def __new__(cls, values):
        with torch.inference_mode(values.is_inference()):
            self = torch.Tensor._make_wrapper_subclass(
                cls,
                values.shape,
                values.stride(),
                values.storage_offset(),
                dtype=values.dtype,
                device=DEVICE,
            )
        self.values_ = values
        return self

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise RuntimeError("the pretend accelerator is switched off")


class Accelerator(TorchDispatchMode):
    """Runs each operator on the CPU, and counts kernel launches, host waits and uploads."""

    def __init__(self, float64, tf32):
        super().__init__()
        self.float64, self.tf32 = float64, tf32
        self.reset()

    def reset(self):
        self.launches, self.uploads, self.waits = 0, 0, collections.Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.overloadpacket.__name__
        tensors = [v for v in tree_leaves((args, kwargs)) if isinstance(v, torch.Tensor)]
        held, target = [v for v in tensors if isinstance(v, OnDevice)], kwargs.get("device")
        if not held and (target is None or target.type != DEVICE.type):
            return function(*args, **kwargs)
        if (parts := function.decompose) and name in ("to", "type_as"):
            with self:
                return parts(*args, **kwargs)

        there = target is None or target.type == DEVICE.type
        self.launches += not (function.is_view or name in FREE)
        if function.namespace == "torchbh":
            self.launches += _joins(*args)
        self._obey(name, args, kwargs, tensors, held, there)
        if target is not None:
            kwargs["device"] = torch.device("cpu")
        originals = {id(v.values_): v for v in held} | {id(v): v for v in tensors}
        plain = tree_map(lambda v: v.values_ if isinstance(v, OnDevice) else v, (args, kwargs))
        if self.tf32 and name in PRODUCTS:
            first = PRODUCTS[name]
            plain = (
                [_in_tf32(v) if first <= i < first + 2 else v for i, v in enumerate(plain[0])],
                plain[1],
            )
        is_view = function.is_view
        # A wrapper cannot carry the lazy bits, so these are carried out at once.
        function = {"_conj": EAGER.conj_physical.default, "_neg_view": EAGER.neg.default}.get(
            name, function
        )
        result = function(*plain[0], **plain[1])

        def wrap(value):
            if not isinstance(value, torch.Tensor) or not there:
                return value
            if value.dtype in (torch.float64, torch.complex128) and not self.float64:
                raise TypeError(f"{name} gives float64, which this device lacks")
            original = originals.get(id(value))
            if original is not None and not function.is_view:
                return original
            found = OnDevice(value)
            found.lazy_conj = (
                is_view and value.is_complex() and (name == "_conj") != held[0].lazy_conj
            )
            return found

        return tree_map(wrap, result)

    def _obey(self, name, args, kwargs, tensors, held, there):
        if name in ("_to_copy", "copy_"):
            source = args[name == "copy_"]
            leaves = not there if name == "_to_copy" else not isinstance(args[0], OnDevice)
            self.uploads += not isinstance(source, OnDevice)
            if leaves:
                self.waits["download"] += 1
                if not self.float64 and kwargs.get("dtype") == torch.float64:
                    raise TypeError("one call moves and casts to float64, which MPS gets wrong")
            return
        indices = [v for v in args[1] if v is not None] if name in INDEXING else []
        for v in tensors:
            if not isinstance(v, OnDevice) and v.ndim and not any(v is i for i in indices):
                raise RuntimeError(f"{name} mixes tensors on the CPU and on the device")
        if indices and not isinstance(args[0], OnDevice):
            raise RuntimeError("indices on the device cannot index a tensor on the CPU")
        if any(isinstance(v, torch.Generator) for v in (*args, *kwargs.values())):
            raise RuntimeError(f"{name} is given a CPU generator")
        if not self.float64 and name == "linalg_solve_triangular" and args[0].is_complex():
            raise RuntimeError("MPS solves no complex triangle")
        if not self.float64 and name == "bmm" and any(v.lazy_conj for v in held):
            raise RuntimeError("in torch 2.9, bmm on MPS ignores a lazy conj")
        sized = name == "repeat_interleave" and kwargs.get("output_size") is None
        if name in WAITING or sized or any(v.dtype == torch.bool for v in indices):
            self.waits[name] += 1


class _Literals(TorchFunctionMode):
    """What PyTorch does beneath the dispatcher: tensors from Python's values, and back."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, first = dict(kwargs or {}), args[0] if args else None
        if isinstance(first, OnDevice):
            if function is torch.Tensor.tolist:
                return first.cpu().tolist()
            if function is torch.Tensor.new_tensor:
                return torch.tensor(args[1], **{"dtype": first.dtype} | kwargs).to(DEVICE)
            if function is torch.Tensor.__setitem__ and not isinstance(args[2], torch.Tensor):
                args = (*args[:2], first.new_full((), args[2]))
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") is not None:
            device = kwargs.pop("device")
            return function(*args, **kwargs, device="cpu").to(device)
        return function(*args, **kwargs)


@contextlib.contextmanager
def accelerator(*, float64=True, tf32=False):
    """With `float64=False`, the device is like MPS; otherwise like CUDA, perhaps with TF32.

    That has kernels, which are the CPU's.
    """
    holds, cpu = choice.holds, torch.device("cpu")
    with (
        mock.patch.dict(operators.BACKENDS, {DEVICE.type: ""} if float64 else {}),
        mock.patch.object(choice, "holds", lambda trial, key, _: holds(trial, key, cpu)),
        _Literals(),
        Accelerator(float64, tf32) as counts,
        torch.autograd.set_multithreading_enabled(False),
    ):
        yield counts
