"""The projection of `admm/hull.py`, for Numba's loops. It has no branch, so they vectorise."""

from typing import Any

import torch
from numba import types
from numba.extending import intrinsic

from torchbh.admm import hull
from torchbh.kernels import tracing, vectors
from torchbh.kernels.calls import OPERAND, Call, Layout

LEAST_SIZE = 1e-20  # of a y whose mean size is 1: far from where float32 would make it zero


def _typed(_: Any, p: Any, q: Any, size: Any) -> tuple[Any, Any]:
    """In float32, to which Numba casts the arguments."""
    call = Call(hull.nearest, (tuple, OPERAND, OPERAND, OPERAND, "newton"), (False,) * 3)
    kernel = tracing.forward(call, (Layout(0, False),) * 3, torch.float32)

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        results = vectors.on_numbers(builder, kernel, arguments)
        return context.make_tuple(builder, signature.return_type, results)

    return types.UniTuple(types.float32, 2)(*[types.float32] * 3), write


nearest: Any = intrinsic(_typed)
