"""The kernels as two operators of `torch.library`, forward and backward."""

import functools
import importlib
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchbh.kernels import tracing
from torchbh.kernels.calls import Call
from torchbh.kernels.tracing import Kernel

BACKENDS = {"cpu": "torchbh.kernels.cpu", "cuda": "torchbh.kernels.gpu"}
# Entries of a row that are one item of work. On a CPU, few enough to share a long row among threads
# and to sum in float32. On a GPU one for each thread, so that long kernels keep to registers.
PARTS = {"cpu": 4096, "cuda": 256}
_calls: dict[str, Call] = {}
_library = torch.library.Library("torchbh", "DEF")
_library.define("entrywise(str call, Tensor[] operands) -> Tensor[]")
_library.define(
    "entrywise_backward(str call, Tensor[] operands, Tensor[] grads, bool[] wanted) -> Tensor[]"
)
entrywise = torch.ops.torchbh.entrywise.default


@functools.cache
def registered(call: Call) -> str:
    """Its name for the operators. It is the same in every process, as compilers' caches need."""
    name = f"{call.formula.__module__}.{call.formula.__qualname__}{call.form}"
    _calls[name] = call
    return name


def is_transformed(tensors: Sequence[Tensor] = ()) -> bool:
    """Whether forward mode or `torch.func` is at work, or autograd's own vmap on these."""
    if forward_ad._current_level >= 0 or torch._C._are_functorch_transforms_active():
        return True
    return any(torch._C._functorch.is_legacy_batchedtensor(v) for v in tensors)


def are_plain(tensors: Sequence[Tensor]) -> bool:
    """Whether their memory may be used behind the dispatcher's back."""
    watched = torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack() > 0
    own = all(type(v) in (Tensor, torch.nn.Parameter) and v.is_cpu for v in tensors)
    return not watched and own and not is_transformed(tensors)


def pulled_back(
    function: Any, inputs: Sequence[Tensor], grads: Sequence[Tensor], wanted: Sequence[bool]
) -> list[Tensor | None]:
    """Autograd's own gradients of `function(inputs)`, which it can follow in turn."""
    followed = torch.is_grad_enabled()
    with torch.enable_grad():
        own = [v.view_as(v) for v in inputs]  # since some inputs may depend on others
        pairs = [
            (v.expand_as(grad), grad)
            for v, grad in zip(function(own), grads, strict=True)
            if v.requires_grad
        ]
    chosen = [v for v, is_wanted in zip(own, wanted, strict=True) if is_wanted]
    outputs, seeds = zip(*pairs, strict=True) if pairs else ((), ())
    found = iter(
        torch.autograd.grad(outputs, chosen, seeds, create_graph=followed, materialize_grads=True)
    )
    return [next(found) if is_wanted else None for is_wanted in wanted]


def planned(
    name: str, operands: list[Tensor], grads: Sequence[Tensor] = (), wanted: Sequence[bool] = ()
) -> tuple[Kernel, tuple[int, ...], int]:
    """The kernel, the batch's shape, and the length of a row."""
    call = _calls[name]
    traced = call, call.layouts(operands), operands[0].dtype.to_real()
    kernel = tracing.backward(*traced, tuple(wanted)) if grads else tracing.forward(*traced)
    return kernel, batch_shape(operands), call.length(operands)


def batch_shape(operands: Sequence[Tensor]) -> tuple[int, ...]:
    batch = operands[0].shape[:-1]
    for v in operands:
        if v.ndim > 1 and (own := v.shape[:-1]) != batch:
            batch = torch.broadcast_shapes(batch, own) if batch else own
    return tuple(batch)


def _empty_results(
    kernel: Kernel, like: Tensor, batch: tuple[int, ...], length: int
) -> list[Tensor]:
    dtypes = kernel.dtype, kernel.dtype.to_complex()
    return [
        like.new_empty((*batch, layout.shared or length), dtype=dtypes[layout.is_complex])
        for layout, _ in kernel.results
    ]


def _fake(name: str, operands: list[Tensor], *backward: Any) -> list[Tensor]:
    kernel, batch, length = planned(name, operands, *backward)
    return _empty_results(kernel, operands[0], batch, length)


def _run(name: str, operands: list[Tensor], *backward: Any) -> list[Tensor]:
    kernel, batch, length = planned(name, operands, *backward)
    results, count = _empty_results(kernel, operands[0], batch, length), math.prod(batch)
    given = [*operands, *(backward[0] if backward else ())]
    for v, layout in zip(given, kernel.operands, strict=True):
        if v.shape[-1] != (layout.shared or length):
            raise ValueError(f"rows of {v.shape[-1]} and of {length} entries do not fit together")
        if v.dtype.to_real() != kernel.dtype or v.is_complex() != layout.is_complex:
            raise TypeError(f"a kernel in {kernel.dtype} was given a tensor of {v.dtype}")
    device = operands[0].device.type
    parts = -(-length // PARTS[device])
    written = [
        v.new_empty(count * parts, layout.shared) if layout.shared and parts > 1 else v
        for v, (layout, _) in zip(results, kernel.results, strict=True)
    ]
    rows = [as_rows(v, batch, count) for v in given]
    rows += [v if v.ndim == 2 else v.view(-1, v.shape[-1]) for v in written]
    importlib.import_module(BACKENDS[device]).launch(kernel, rows, count, length)
    for whole, partial, result in zip(results, written, kernel.results, strict=True):
        if partial is not whole:
            join = torch.amax if kernel.is_peak(result) else torch.sum
            join(partial.view(*batch, parts, -1), -2, out=whole)
    return results


def as_rows(v: Tensor, batch: tuple[int, ...], count: int) -> Tensor:
    """(count, width), with each row in one piece. What the batch shares is not copied."""
    width = v.shape[-1]
    if v.shape != (count, width) or len(batch) != 1:
        v = v.expand(*batch, width).reshape(count, width)
    return v if width == 1 or v.stride(1) == 1 else v.contiguous()


def _keep(ctx: Any, inputs: tuple[str, list[Tensor]], output: object) -> None:
    ctx.name = inputs[0]
    ctx.save_for_backward(*inputs[1])


def _gradients(ctx: Any, grads: list[Tensor]) -> tuple[None, list[Tensor | None]]:
    operands, wanted = list(ctx.saved_tensors), ctx.needs_input_grad[1]
    if torch.is_grad_enabled() or is_transformed(grads):
        return None, pulled_back(_calls[ctx.name].on, operands, grads, wanted)
    found = iter(torch.ops.torchbh.entrywise_backward(ctx.name, operands, grads, wanted))
    pairs = zip(operands, wanted, strict=True)
    return None, [next(found).sum_to_size(v.shape) if is_wanted else None for v, is_wanted in pairs]


for _name in ("entrywise", "entrywise_backward"):
    _library.impl(_name, _run, "CPU")
    _library.impl(_name, _run, "CUDA")
    torch.library.register_fake(f"torchbh::{_name}", _fake, lib=_library)
torch.library.register_autograd("torchbh::entrywise", _gradients, setup_context=_keep, lib=_library)
