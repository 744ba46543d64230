"""A recording as calls of routines on places in memory, forward and backward."""

import ctypes
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbh.kernels import cpu, operators, threads, tracing
from torchbh.kernels.calls import OPERAND, Call, Layout
from torchbh.kernels.loop import routines
from torchbh.kernels.loop.recording import Entrywise, Product, Recording, Role, Value, summed
from torchbh.kernels.loop.routines import Place
from torchbh.kernels.tracing import Kernel
from torchbh.kernels.vectors import Routine, address_of

TILE = 24  # rows that go through the layers together
SCRATCH, HISTORY, TENSORS = range(3)  # the arenas: each thread's own, the saved one, and the rest
EVERY = -1  # as `Place.slots`: a slot for each layer
PLANS = 64  # that are kept


def copied(a: Tensor) -> tuple[Tensor]:
    return (a,)


class Plan(NamedTuple):
    words: np.ndarray  # as the driver reads them
    scratch: int  # bytes
    history: int  # bytes for each tile
    work: int  # about the operations for each row


def forward(
    recording: Recording, tensors: Sequence[Tensor], depth: int, *, keep: bool
) -> tuple[list[Tensor], Tensor]:
    """The results, and the history that `backward` needs, if it is to be kept."""
    batch = _batch_shape(recording, tensors)
    count, tile = math.prod(batch), _tile(math.prod(batch))
    plan = _forward_plan(recording, depth, count, tile, keep)
    history = _memory(plan.history * -(-count // tile)).view(recording.dtype)
    results = [_empty(recording, recording.values[old], batch) for old, _ in recording.carried]
    given = _laid_out(recording, tensors, batch, adjoint=False)
    _drive(plan, count, tile, history, [*given, *results])
    return results, history


def backward(
    recording: Recording,
    tensors: Sequence[Tensor],
    depth: int,
    history: Tensor,
    grads: Sequence[Tensor | None],
    wanted: Sequence[bool],
) -> list[Tensor | None]:
    """The gradients of the `wanted` tensors."""
    batch = _batch_shape(recording, tensors)
    count, tile = math.prod(batch), int(_tile(math.prod(batch)))
    seeded = tuple(v is not None for v in grads)
    plan = _backward_plan(recording, depth, count, tile, seeded, tuple(wanted))
    found = [
        _empty(recording, v, (depth, *batch) if v.role is Role.LAYERED else batch)
        for v in recording.values
        if v.source is not None and wanted[v.source]
    ]
    seeds = [v.resolve_conj().resolve_neg().contiguous() for v in grads if v is not None]
    given = _laid_out(recording, tensors, batch, adjoint=True)
    _drive(plan, count, tile, history.contiguous(), [*given, *seeds, *found])
    sources, each = [v for v in recording.values if v.source is not None], iter(found)
    return [
        next(each).sum_to_size(_aligned(v, value, batch).shape).view(v.shape) if is_wanted else None
        for v, value, is_wanted in zip(tensors, sources, wanted, strict=True)
    ]


def _tile(count: int) -> int:
    return min(count, TILE)


def _batch_shape(recording: Recording, tensors: Sequence[Tensor]) -> tuple[int, ...]:
    return operators.batch_shape([tensors[old] for old, _ in recording.carried])


def _aligned(given: Tensor, value: Value, batch: tuple[int, ...]) -> Tensor:
    """With its layers' axis in front of the whole batch's."""
    if value.role is not Role.LAYERED:
        return given
    return given.view(len(given), *[1] * (len(batch) + 2 - given.ndim), *given.shape[1:])


def _laid_out(
    recording: Recording, tensors: Sequence[Tensor], batch: tuple[int, ...], *, adjoint: bool
) -> list[Tensor]:
    """Each in one piece, with one row, or one for each problem."""
    found = []
    for value in recording.values:
        if value.source is None:
            continue
        given = tensors[value.source]
        if value.role is Role.MATRIX:
            given = routines.packed(given.mH if adjoint else given)
        elif not value.is_shared:
            layers = given.shape[: value.role is Role.LAYERED]
            given = _aligned(given, value, batch).expand(*layers, *batch, value.width)
        found.append(given.resolve_conj().resolve_neg().contiguous())
    return found


def _empty(recording: Recording, value: Value, batch: tuple[int, ...]) -> Tensor:
    dtype = recording.dtype.to_complex() if value.is_complex else recording.dtype
    return torch.empty((*batch, value.width), dtype=dtype, device="cpu")


def _memory(size: int) -> Tensor:
    """From NumPy, which asks for large pages. Touching small ones can take as long as the work."""
    room = np.zeros(size + 64, np.uint8)
    return torch.from_numpy(room[-room.ctypes.data % 64 :][:size])


def _drive(plan: Plan, count: int, tile: int, history: Tensor, tensors: list[Tensor]) -> None:
    addresses = [history.data_ptr(), *(v.data_ptr() for v in tensors)]
    driver = routines.driver()

    def work(first: int, last: int) -> None:
        scratch = np.zeros(plan.scratch + 64, np.uint8)
        words = [plan.words.ctypes.data, count, -(-scratch.ctypes.data // 64) * 64, *addresses]
        driver((ctypes.c_int64 * len(words))(*words), first, last)

    threads.share(work, -(-count // tile), count * plan.work)


class _Spot:
    """A place that may be settled late, once it is known that its value is to be kept."""

    def __init__(self, value: Value, place: Place | None = None) -> None:
        self.value, self.place = value, place


class _Planner:
    """With the places of the forward pass, which the backward pass finds again."""

    def __init__(self, recording: Recording, depth: int, count: int, tile: int, keep: bool) -> None:
        self.recording, self.depth, self.count, self.tile = recording, depth, count, tile
        self.values, self.dtype, self.used = recording.values, recording.dtype, [0, 0]
        self.stretches: list[tuple[tuple[int, int, int], list[tuple]]] = []
        self.arenas, self.work = TENSORS, 0
        self.given = {i: self.tensor(v) for i, v in enumerate(self.values) if v.source is not None}
        self.spots = {i: self.given.get(i) or _Spot(v) for i, v in enumerate(self.values)}
        for old, new in recording.carried:
            self.spots[old], self.spots[new] = self.passed_on(self.values[old], kept=keep)
        for step in recording.steps if keep else ():
            if isinstance(step, Entrywise) and step.call.formula is not summed:
                for spot in (self.spots[i] for i in step.operands):
                    spot.place = spot.place or self.room(spot.value, HISTORY, depth, EVERY)
        widest = max((v._replace(is_complex=True) for v in self.values), key=lambda v: v.width)
        self.zero = _Spot(widest, self.room(widest)._replace(row_step=0))

    def row_bytes(self, value: Value, *, padded: bool) -> int:
        width = value.width * (1 + value.is_complex)
        return (routines.padded(width, self.dtype) if padded else width) * self.dtype.itemsize

    def room(self, value: Value, arena: int = SCRATCH, count: int = 1, slots: int = 0) -> Place:
        row, offset = self.row_bytes(value, padded=True), self.used[arena]
        self.used[arena] += count * self.tile * row
        return Place(arena, offset, 0, slots, self.tile * row, 0, row)

    def passed_on(self, value: Value, *, kept: bool) -> tuple[_Spot, _Spot]:
        """Its place before a layer, and after it."""
        place = self.room(value, *((HISTORY, self.depth + 1, EVERY) if kept else (SCRATCH, 2, 1)))
        return _Spot(value, place), _Spot(value, place._replace(shift=1))

    def tensor(self, value: Value) -> _Spot:
        """The next one of those that the driver is given."""
        self.arenas += 1
        row = self.row_bytes(value, padded=value.role is Role.MATRIX)
        if value.role is Role.MATRIX:
            return _Spot(value, Place(self.arenas - 1, 0, 0, 0, 0, 0, row))
        step, slots = row * (not value.is_shared), EVERY * (value.role is Role.LAYERED)
        layer = step * self.count or row
        return _Spot(value, Place(self.arenas - 1, 0, 0, slots, layer, step * self.tile, step))

    def begin(self, first: int, count: int = 1, direction: int = 1) -> None:
        self.stretches.append(((first, count, direction), []))

    def call(self, routine: Routine, *sizes: int, spots: Sequence[_Spot], work: int) -> None:
        (_, count, _), calls = self.stretches[-1]
        calls.append((address_of(routine), *sizes, spots))
        self.work += count * work

    def kernel(self, kernel: Kernel, length: int, spots: Sequence[_Spot]) -> None:
        self.call(cpu.routine(kernel), length, length, spots=spots, work=length * len(kernel.nodes))

    def simple(self, formula: object, *spots: _Spot) -> None:
        """The last one is the result."""
        value, count = spots[-1].value, len(spots) - 1
        call = Call(formula, (tuple, *[OPERAND] * count), (False,) * count)  # type: ignore[arg-type]
        kernel = tracing.forward(call, (Layout(0, False),) * count, self.dtype)
        self.kernel(kernel, value.width * (1 + value.is_complex), spots)

    def product(self, rows: _Spot, matrix: _Spot, addend: _Spot | None, result: _Spot) -> None:
        inner, width = (v.value.width * (1 + v.value.is_complex) for v in (rows, result))
        assert matrix.place is not None
        place = matrix.place._replace(row_step=self.row_bytes(result.value, padded=True))
        spots = rows, _Spot(matrix.value, place), addend or self.zero, result
        self.call(*routines.product(self.dtype, inner, width), spots=spots, work=inner * width)

    def finished(self) -> Plan:
        words = [self.tile, 0]
        for layers, calls in self.stretches:
            words += (*layers, 0)
            end = len(words) - 1
            for *head, spots in calls:
                assert len(spots) <= routines.MOST_OPERANDS
                words += (*head, len(spots))
                for spot in spots:
                    place = spot.place = spot.place or self.room(spot.value)
                    kept = place.arena == HISTORY
                    words += place._replace(tile_step=self.used[HISTORY]) if kept else place
            words[end] = len(words)
        words[1] = len(words)
        return Plan(np.array(words, np.int64), self.used[SCRATCH], self.used[HISTORY], self.work)


@functools.lru_cache(PLANS)
def _forward_plan(recording: Recording, depth: int, count: int, tile: int, keep: bool) -> Plan:
    planner = _Planner(recording, depth, count, tile, keep)
    spots = planner.spots
    planner.begin(-1)
    for old, new in recording.carried:
        planner.simple(copied, planner.given[old], spots[new])
    planner.begin(0, depth)
    for step in recording.steps:
        if isinstance(step, Product):
            addend = None if step.addend is None else spots[step.addend]
            planner.product(spots[step.rows], spots[step.matrix], addend, spots[step.result])
        else:
            kernel = tracing.forward(step.call, step.layouts, recording.dtype)
            planner.kernel(kernel, step.length, [spots[i] for i in step.operands + step.results])
    planner.begin(depth)
    for old, _ in recording.carried:
        result = planner.tensor(spots[old].value._replace(is_shared=False))
        planner.simple(copied, spots[old], result)
    return planner.finished()


@functools.lru_cache(PLANS)
def _backward_plan(
    recording: Recording,
    depth: int,
    count: int,
    tile: int,
    seeded: tuple[bool, ...],
    wanted: tuple[bool, ...],
) -> Plan:
    planner, values = _Planner(recording, depth, count, tile, True), recording.values
    passed = {old: planner.passed_on(values[old], kept=False) for old, _ in recording.carried}
    planner.begin(depth)
    for (old, _), is_seeded in zip(recording.carried, seeded, strict=True):
        seed = planner.tensor(values[old]._replace(is_shared=False)) if is_seeded else planner.zero
        planner.simple(copied, seed, passed[old][0])
    found = {
        i: planner.tensor(v._replace(is_shared=False))
        for i, v in enumerate(values)
        if v.source is not None and wanted[v.source]
    }
    totals = {i: spot for i, spot in found.items() if values[i].role is Role.FIXED}
    for spot in totals.values():
        planner.simple(copied, planner.zero, spot)

    planner.begin(depth - 1, depth, -1)
    grads = {new: passed[old][1] for old, new in recording.carried}
    made = {i for i, v in enumerate(values) if v.role is Role.MADE}
    _pull_back(planner, grads, made | set(passed) | set(found))
    for i, target in (found | {i: before for i, (before, _) in passed.items()}).items():
        grad = grads.get(i, planner.zero)
        if i in totals:
            planner.simple(summed, target, grad, target)
        elif grad.place is None:  # so it is made where it belongs
            grad.place = target.place
        else:
            planner.simple(copied, grad, target)

    planner.begin(-1)
    for i in found.keys() & passed.keys():
        planner.simple(copied, passed[i][1], found[i])
    return planner.finished()


def _pull_back(planner: _Planner, grads: dict[int, _Spot], followed: set[int]) -> None:
    """One layer, from its last step to its first. Fills in the gradients of what it took."""
    spots, values = planner.spots, planner.values

    def add(index: int, grad: _Spot) -> None:
        if index in grads:
            planner.simple(summed, grads[index], grad, grad := _Spot(values[index]))
        grads[index] = grad

    for step in reversed(planner.recording.steps):
        if isinstance(step, Product):
            grad, result = grads.get(step.result, planner.zero), _Spot(values[step.rows])
            rows = _Spot(values[step.result], grad.place) if grad is planner.zero else grad
            planner.product(rows, spots[step.matrix], grads.get(step.rows), result)
            grads[step.rows] = result
            if step.addend is not None:
                add(step.addend, grad)
            continue
        seeds = [grads.get(i, planner.zero) for i in step.results]
        if step.call.formula is summed:
            for index in step.operands:
                add(index, seeds[0])
            continue
        wanted = tuple(i in followed for i in step.operands)
        kernel = tracing.backward(step.call, step.layouts, planner.dtype, wanted)
        results = [(i, _Spot(values[i])) for i in step.operands if i in followed]
        given = [spots[i] for i in step.operands] + seeds + [spot for _, spot in results]
        planner.kernel(kernel, step.length, given)
        for index, spot in results:
            add(index, spot)
