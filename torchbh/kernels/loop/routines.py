"""The product with a small matrix, and the routine that calls all the others.

BLAS would pack the matrix in every call, and bring threads of its own.
"""

import functools
from typing import Any, NamedTuple

import torch
from llvmlite import ir
from torch import Tensor

from torchbh.kernels.vectors import SIGNATURE, WORD, Routine, Writer, intrinsic, vector_bytes

ROWS = 6  # with a panel's vectors, these sums fill three quarters of the registers
MOST_OPERANDS = 128


class Place(NamedTuple):
    """Where an operand's rows begin, in bytes:

    `addresses[arena] + offset + ((layer + shift) & slots) slot_step + tile tile_step`
    """

    arena: int
    offset: int
    shift: int
    slots: int
    slot_step: int
    tile_step: int
    row_step: int


def padded(width: int, dtype: torch.dtype) -> int:
    """To whole vectors."""
    lanes = vector_bytes() // dtype.itemsize
    return -(-width // lanes) * lanes


def packed(matrix: Tensor) -> Tensor:
    """As `product` takes it. A complex one acts on real and imaginary parts in turn."""
    if matrix.is_complex():
        pairs = torch.stack([matrix, 1j * matrix], 1).flatten(0, 1)
        matrix = torch.view_as_real(pairs).flatten(1)
    width = matrix.shape[1]
    return torch.constant_pad_nd(matrix, (0, padded(width, matrix.dtype) - width)).contiguous()


def product(dtype: torch.dtype, inner: int, width: int) -> tuple[Routine, int, int]:
    """The routine and its two sizes. It takes rows, a matrix and an addend; an item is a row."""
    panel = 4 if vector_bytes() == 64 else 2  # vectors; AVX-512 has twice the registers
    panels, rest = divmod(padded(width, dtype) * dtype.itemsize // vector_bytes(), panel)
    return _product(dtype, panel, rest), inner, panels


@functools.cache
def _product(dtype: torch.dtype, panel: int, rest: int) -> Routine:
    writer = Writer(dtype)
    builder, step = writer.builder, panel * writer.lanes
    end = builder.mul(writer.word(1), WORD(step))
    left = builder.urem(builder.sub(writer.last, writer.first), WORD(ROWS))
    whole = builder.sub(writer.last, left)

    def write_panel(column: Any, vectors: int) -> None:
        for start, stop, rows in ((writer.first, whole, ROWS), (whole, writer.last, 1)):
            with writer.loop(start, stop, rows) as row:
                columns = [builder.add(column, WORD(j * writer.lanes)) for j in range(vectors)]
                _write_block(writer, [builder.add(row, WORD(i)) for i in range(rows)], columns)

    with writer.loop(WORD(0), end, step) as column:
        write_panel(column, panel)
    if rest:
        write_panel(end, rest)
    return writer.finished()


def _write_block(writer: Writer, rows: list[Any], columns: list[Any]) -> None:
    builder, vector = writer.builder, writer.vector
    sums = [[writer.variable(vector(0.0)) for _ in columns] for _ in rows]
    sources = [writer.row(0, row) for row in rows]
    with writer.loop(WORD(0), writer.word(0)) as k:
        of_matrix = writer.row(1, k)
        parts = [builder.load(writer.at(of_matrix, j, vector), align=4) for j in columns]
        for source, cells in zip(sources, sums, strict=True):
            factor = writer.spread(builder.load(builder.gep(source, [k])))
            for part, cell in zip(parts, cells, strict=True):
                terms = factor, part, builder.load(cell)
                builder.store(intrinsic(builder, "fmuladd", vector, vector, *terms), cell)
    for row, cells in zip(rows, sums, strict=True):
        addend, result = writer.row(2, row), writer.row(3, row)
        for column, cell in zip(columns, cells, strict=True):
            added = builder.load(writer.at(addend, column, vector), align=4)
            total = builder.fadd(builder.load(cell), added)
            builder.store(total, writer.at(result, column, vector), align=4)


@functools.cache
def driver() -> Routine:
    """An item is a tile of rows. Its words are the address of a plan, the rows in all, and the
    arenas' addresses.

    A plan is the rows in a tile, and its length in words. Then come stretches of layers: the first
    layer, their count, the direction, and the word at which the stretch ends. A stretch holds
    calls: a routine's address, its two sizes, the count of its operands, and each one's `Place`.
    """
    writer = Writer(torch.float32)
    builder = writer.builder
    plan = builder.inttoptr(writer.word(0), WORD.as_pointer())
    words = builder.alloca(WORD, 2 + 2 * MOST_OPERANDS)
    cursor = writer.variable(WORD(0))

    def read(count: int) -> list[Any]:
        at = builder.load(cursor)
        builder.store(builder.add(at, WORD(count)), cursor)
        return [writer.word(builder.add(at, WORD(i)), plan) for i in range(count)]

    def write(index: Any, *values: Any) -> None:
        for i, value in enumerate(values):
            builder.store(value, builder.gep(words, [builder.add(index, WORD(i))]))

    def write_call(tile: Any, layer: Any, rows: Any) -> None:
        address, *sizes, operands = read(4)
        write(WORD(0), *sizes)
        with writer.loop(WORD(0), operands) as operand:
            place = Place(*read(len(Place._fields)))
            slot = builder.and_(builder.add(layer, place.shift), place.slots)
            terms = (
                writer.word(builder.add(place.arena, WORD(2))),
                place.offset,
                builder.mul(slot, place.slot_step),
                builder.mul(tile, place.tile_step),
            )
            index = builder.mul(builder.add(operand, WORD(1)), WORD(2))
            write(index, functools.reduce(builder.add, terms), place.row_step)
        builder.call(builder.inttoptr(address, ir.PointerType(SIGNATURE)), [words, WORD(0), rows])

    with writer.loop(writer.first, writer.last) as tile:
        builder.store(WORD(0), cursor)
        size, length = read(2)
        rows = writer.least(size, builder.sub(writer.word(1), builder.mul(tile, size)))
        with writer.until(cursor, length):
            first, count, direction, end = read(4)
            start = builder.load(cursor)
            with writer.loop(WORD(0), count) as done:
                builder.store(start, cursor)
                with writer.until(cursor, end):
                    write_call(tile, builder.add(first, builder.mul(done, direction)), rows)
    return writer.finished()
