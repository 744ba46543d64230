"""A kernel on a CPU. An item of its work is a part of one row."""

import ctypes
import functools
import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from torch import Tensor

from torchbh.kernels import threads
from torchbh.kernels.calls import Layout
from torchbh.kernels.operators import PARTS
from torchbh.kernels.symbols import Level
from torchbh.kernels.tracing import Kernel
from torchbh.kernels.vectors import INDEX, WORD, Routine, Writer, computed, intrinsic

PART = PARTS["cpu"]
_NEUTRAL = {"sum": 0.0, "max": -math.inf}


def launch(kernel: Kernel, rows: Sequence[Tensor], count: int, length: int) -> None:
    """`rows` are the operands and the results, each (count, width)."""
    words = [length, PART]
    for v in rows:
        words += (v.data_ptr(), v.stride(0) * v.itemsize)
    work = functools.partial(routine(kernel), (ctypes.c_int64 * len(words))(*words))
    threads.share(work, count * -(-length // PART), count * length * len(kernel.nodes))


@functools.cache
def routine(kernel: Kernel) -> Routine:
    """Its two sizes are the lengths of a row and of a part."""
    writer = _KernelWriter(kernel)
    builder, length, part = writer.builder, writer.word(0), writer.word(1)
    parts = builder.udiv(builder.add(length, builder.sub(part, WORD(1))), part)
    with writer.loop(writer.first, writer.last) as item:
        start = builder.mul(builder.urem(item, parts), part)
        stop = writer.least(builder.add(start, part), length)
        writer.write_part(item, builder.udiv(item, parts), start, stop)
    return writer.finished()


class _KernelWriter(Writer):
    def __init__(self, kernel: Kernel) -> None:
        super().__init__(kernel.dtype)
        self.kernel = kernel
        self.values: dict[int, Any] = {}

    def write_part(self, item: Any, row: Any, start: Any, stop: Any) -> None:
        builder, (operands, results) = self.builder, (self.kernel.operands, self.kernel.results)
        self.sources = [self.row(place, row) for place in range(len(operands))]
        targets = [
            (result, self.row(place, item if result.layout.shared else row))
            for place, result in enumerate(results, len(operands))
        ]
        self._write_row_level(item)
        totals = {
            index: self.variable(self.vector(_NEUTRAL[node.operation]))
            for index, node in self.kernel.nodes.items()
            if node.operation in _NEUTRAL
        }

        with self.loop(start, stop, self.lanes) as self.entry:
            self.left = builder.trunc(builder.sub(stop, self.entry), INDEX)
            self._write_level(Level.ENTRY)
            whole = builder.icmp_signed(">=", self.left, INDEX(self.lanes))
            with builder.if_else(whole, likely=True) as branches:
                for masked, branch in enumerate(branches):  # a mask makes AMD's stores slow
                    with branch:
                        for result, target in targets:
                            if not result.layout.shared:
                                self._store(result.nodes, target, masked)
            for index, cell in totals.items():
                operation, (argument,), *_ = self.kernel.nodes[index]
                before, new = builder.load(cell), self.spread(self.values[argument])
                joined = self._joined(operation, before, new)
                builder.store(builder.select(self._mask(1), joined, before), cell)

        for index, cell in totals.items():
            self.values[index] = self._reduced(self.kernel.nodes[index].operation, cell)
        self._write_level(Level.TOTAL)
        for result, target in targets:
            for column, index in enumerate(result.nodes if result.layout.shared else ()):
                builder.store(self.values[index], builder.gep(target, [WORD(column)]))

    def _write_row_level(self, item: Any) -> None:
        """Only once, if all rows share their numbers."""
        builder = self.builder
        anew = builder.icmp_signed("==", item, self.first)
        for place, layout in enumerate(self.kernel.operands):
            if layout.shared:
                anew = builder.or_(anew, builder.icmp_signed("!=", self.step(place), WORD(0)))
        with builder.if_then(anew):
            self._write_level(Level.ROW)
            cells = {
                i: self.variable(v)
                for i, v in self.values.items()
                if not isinstance(v, ir.Constant)
            }
        self.values |= {i: builder.load(cell) for i, cell in cells.items()}

    def _write_level(self, level: Level) -> None:
        for index, (operation, arguments, own, detail) in self.kernel.nodes.items():
            if own != level or operation in _NEUTRAL:
                continue
            if operation == "constant":
                self.values[index] = self.number(detail)
            elif operation == "load":
                self.values[index] = self._load(self.kernel.operands[detail[0]], *detail)
            else:
                given = [self.values[i] for i in arguments]
                given = list(map(self.spread, given)) if level == Level.ENTRY else given
                self.values[index] = computed(self.builder, operation, *given)

    def _mask(self, columns: int) -> Any:
        """The lanes that lie within the row, if each entry takes this many."""
        count = columns * self.lanes
        entries = ir.VectorType(INDEX, count)([INDEX(i // columns) for i in range(count)])
        return self.builder.icmp_signed("<", entries, self.spread(self.left, count))

    def _span(self, row: Any, columns: int) -> tuple[Any, Any]:
        kind = ir.VectorType(self.number, columns * self.lanes)
        return kind, self.at(row, self.builder.mul(self.entry, WORD(columns)), kind)

    def _load(self, layout: Layout, place: int, column: int) -> Any:
        if layout.shared:
            return self.builder.load(self.builder.gep(self.sources[place], [WORD(column)]))
        kind, pointer = self._span(self.sources[place], layout.columns)
        given = pointer, INDEX(4), self._mask(layout.columns), kind(0.0)
        whole = intrinsic(self.builder, "masked.load", kind, kind, *given)
        return self.shuffled(whole, whole, range(column, kind.count, layout.columns))

    def _store(self, nodes: Sequence[int], row: Any, masked: int) -> None:
        columns = [self.spread(self.values[i]) for i in nodes]
        kind, pointer = self._span(row, len(columns))
        order = [lane + self.lanes * i for lane in range(self.lanes) for i in range(len(columns))]
        value = self.shuffled(columns[0], columns[-1], order)
        if masked:
            given = value, pointer, INDEX(4), self._mask(len(columns))
            intrinsic(self.builder, "masked.store", kind, ir.VoidType(), *given)
        else:
            self.builder.store(value, pointer, align=4)

    def _joined(self, operation: str, a: Any, b: Any) -> Any:
        if operation == "sum":
            return self.builder.fadd(a, b, flags=("contract",))
        keep = self.builder.fcmp_ordered(">", a, b), self.builder.fcmp_unordered("uno", a, a)
        return self.builder.select(self.builder.or_(*keep), a, b)  # NaN wins, as in torch

    def _reduced(self, operation: str, cell: Any) -> Any:
        value = self.builder.load(cell)
        while half := value.type.count // 2:
            halves = (self.shuffled(value, value, range(i, i + half)) for i in (0, half))
            value = self._joined(operation, *halves)
        return self.builder.extract_element(value, INDEX(0))
