"""A kernel as Triton source, for CUDA and ROCm. Each program takes a part of one row."""

import functools
import hashlib
import linecache
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import triton
from torch import Tensor

from torchbh.kernels.operators import PARTS
from torchbh.kernels.tracing import Kernel

PART = PARTS["cuda"]
WARP = 64 if torch.version.hip else 32  # threads
_EXPRESSIONS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "neg": "-{}",
    "abs": "tl.abs({})",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "eq": "{} == {}",
    "and": "{} & {}",
    "or": "{} | {}",
    "where": "tl.where({}, {}, {})",
    "detach": "{}",
    "sum": "tl.sum(tl.where(inside, {}, 0), 0)",
    # tl.max passes over NaN, so the sum of those that there are is added.
    "max": "tl.max(tl.where(inside, {0}, -float('inf')), 0)"
    " + tl.sum(tl.where(inside & ({0} != {0}), {0}, 0), 0)",
}
_BY_DTYPE = {  # In float32, Triton's plain division and root are approximate.
    torch.float32: {
        "constant": "tl.full((), float('{!r}'), tl.float32)",
        "div": "tl.div_rn({}, {})",
        "sqrt": "tl.sqrt_rn({})",
        "third": "({}.to(tl.int32, bitcast=True) // 3 + 0x2A555555).to(tl.float32, bitcast=True)",
    },
    torch.float64: {
        "constant": "tl.full((), float('{!r}'), tl.float64)",
        "div": "{} / {}",
        "sqrt": "tl.sqrt({})",
        "third": "({}.to(tl.int64, bitcast=True) // 3 + 0x2AA0000000000000)"
        ".to(tl.float64, bitcast=True)",
    },
}


def launch(kernel: Kernel, rows: Sequence[Tensor], count: int, length: int) -> None:
    """`rows` are the operands and the results, each (count, width)."""
    real = [torch.view_as_real(v) if v.is_complex() else v for v in rows]
    arguments = [part for v in real for part in (v, v.stride(0))]
    with torch.cuda.device_of(rows[0]):
        jitted(kernel)[(count * -(-length // PART),)](length, *arguments, num_warps=PART // WARP)


@functools.cache
def jitted(kernel: Kernel) -> Any:
    """Neither sizes nor addresses specialise it, so the first check has compiled what runs."""
    places = range(len(kernel.operands) + len(kernel.results))
    names = ["length", *(f"{name}{place}" for place in places for name in ("p", "step"))]
    source = f"def entrywise({', '.join(names)}):\n"
    source += "".join(f"    {line}\n" for line in _lines(kernel))
    # Triton reads a function's source, as `inspect` finds it.
    file = f"<torchbh kernel {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
    scope: dict[str, Any] = {"tl": triton.language, "__name__": __name__}
    exec(compile(source, file, "exec"), scope)
    return triton.jit(scope["entrywise"], do_not_specialize=names)


def _lines(kernel: Kernel) -> Iterator[str]:
    yield "item = tl.program_id(0).to(tl.int64)"
    yield f"parts = (length + {PART - 1}) // {PART}"
    yield "row = item // parts"
    yield f"entry = item % parts * {PART} + tl.arange(0, {PART})"
    yield "inside = entry < length"
    expressions = _EXPRESSIONS | _BY_DTYPE[kernel.dtype]
    for index, (operation, arguments, _, detail) in kernel.nodes.items():
        if operation == "load":
            place, column = detail
            layout, start = kernel.operands[place], f"p{place} + row * step{place} + {column}"
            entries = "" if layout.shared else f" + entry * {layout.columns}, inside, other=1"
            yield f"v{index} = tl.load({start}{entries})"
        else:
            given = [detail] if operation == "constant" else [f"v{i}" for i in arguments]
            yield f"v{index} = {expressions[operation].format(*given)}"
    for place, (layout, nodes) in enumerate(kernel.results, len(kernel.operands)):
        for column, index in enumerate(nodes):
            if layout.shared:
                yield f"tl.store(p{place} + item * step{place} + {column}, v{index})"
            else:
                start = f"p{place} + row * step{place} + {column}"
                yield f"tl.store({start} + entry * {layout.columns}, v{index}, inside)"
