"""Many layers in one call of machine code, for dense matrices on a CPU.

A layer is run once on stand-ins, which gives its `recording.py`. `plans.py` lays that out in
memory, forward and backward, and the `routines.py` take a few problems at a time through every
layer, while their state is in the core's cache.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbh.kernels import operators
from torchbh.kernels.loop import plans
from torchbh.kernels.loop.recording import Recording


def run(recording: Recording, tensors: Sequence[Tensor], depth: int) -> Sequence[Tensor]:
    """The last layer's results. `tensors` are those that the recording takes."""
    if torch.is_grad_enabled() and any(v.requires_grad for v in tensors):
        return _Loop.apply(recording, depth, *tensors)
    return plans.forward(recording, tensors, depth, keep=False)[0]


class _Loop(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, recording: Recording, depth: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        results, history = plans.forward(recording, tensors, depth, keep=True)
        ctx.recording, ctx.depth = recording, depth
        ctx.kinds = _kinds([history, *tensors])
        ctx.save_for_backward(history, *tensors)
        ctx.set_materialize_grads(False)
        ctx.zeros = [v.new_zeros(()).expand(v.shape) for v in results]
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        (history, *tensors), wanted = ctx.saved_tensors, ctx.needs_input_grad[2:]
        recording, depth = ctx.recording, ctx.depth
        if _kinds([history, *tensors]) != ctx.kinds:
            raise RuntimeError("a saved tensor came back with another dtype, shape or device")
        if torch.is_grad_enabled() or not operators.are_plain([v for v in grads if v is not None]):
            whole = [zero if v is None else v for v, zero in zip(grads, ctx.zeros, strict=True)]
            found = operators.pulled_back(
                lambda given: recording.replayed(given, depth), tensors, whole, wanted
            )
        else:
            found = plans.backward(recording, tensors, depth, history, grads, wanted)
        return None, None, *found


def _kinds(tensors: Sequence[Tensor]) -> list[tuple[Any, ...]]:
    """The routines trust these, and a hook on saved tensors could change them."""
    return [(v.dtype, v.shape, v.device) for v in tensors]
