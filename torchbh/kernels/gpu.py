"""A kernel as Triton source, for CUDA and ROCm. Each program takes a part of one row."""

import functools
import hashlib
import linecache
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import triton
from torch import Tensor

from torchbh.kernels.calls import Layout
from torchbh.kernels.operators import PARTS
from torchbh.kernels.symbols import Level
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
    # Registers are scarce. So nothing is loaded before it is needed, and what is cheap is made
    # again for the way back and for the totals. The barrier keeps the compiler from undoing that.
    made: set[int] = set()
    nodes = kernel.nodes.items()
    cheap = {i for i, v in nodes if v.level == Level.ROW or v.operation == "load"}
    due = [i for i, v in nodes if v.level == Level.ENTRY or v.operation in ("sum", "max")]
    for back in (False, True):
        for index in (i for i in due if (i >= kernel.turn) == back and i not in cheap):
            yield from _needed(kernel, index, made)
        if kernel.turn:
            yield "tl.debug_barrier()"
            made -= cheap
    for place, (layout, columns) in enumerate(kernel.results, len(kernel.operands)):
        for column, index in enumerate(columns):
            yield from _needed(kernel, index, made)
            address = _address(layout, place, column, "item" if layout.shared else "row")
            yield f"tl.store({address}, v{index}{'' if layout.shared else ', inside'})"


def _needed(kernel: Kernel, index: int, made: set[int]) -> Iterator[str]:
    """The lines that give this node its value, after those for its arguments."""
    if index in made:
        return
    made.add(index)
    operation, arguments, _, detail = kernel.nodes[index]
    for argument in arguments:
        yield from _needed(kernel, argument, made)
    if operation == "load":
        (place, column), layout = detail, kernel.operands[detail[0]]
        mask = "" if layout.shared else ", inside, other=1"
        yield f"v{index} = tl.load({_address(layout, place, column, 'row')}{mask})"
    else:
        given = [detail] if operation == "constant" else [f"v{i}" for i in arguments]
        yield f"v{index} = {(_EXPRESSIONS | _BY_DTYPE[kernel.dtype])[operation].format(*given)}"


def _address(layout: Layout, place: int, column: int, row: str) -> str:
    start = f"p{place} + {row} * step{place} + {column}"
    return start if layout.shared else f"{start} + entry * {layout.columns}"
