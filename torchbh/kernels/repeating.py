"""A layer, again and again: in machine code where that can be, and otherwise from Python."""

import importlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbh.kernels import choice, operators
from torchbh.kernels.choice import Run

# `layer(run, state, rows)` gives the next state. `rows` has this layer's row of each table.
Layer = Callable[[Run, Sequence[Any], Sequence[Any]], Sequence[Any]]


def repeated(
    run: Run, layer: Layer, state: Sequence[Tensor], tables: Sequence[Tensor], *, dense: bool
) -> Sequence[Tensor]:
    """A `dense` layer does nothing but `run`, `+`, and `@` or `addmm` with fixed matrices."""
    if dense and run is choice.fused and operators.are_plain([*state, *tables]):
        found = _natively(layer, state, tables)
        if found is not None:
            return found
    for rows in zip(*(v.unbind() for v in tables), strict=True):
        state = layer(run, state, rows)
    return state


def _natively(
    layer: Layer, state: Sequence[Tensor], tables: Sequence[Tensor]
) -> Sequence[Tensor] | None:
    if not (choice.are_alike([*state, *tables]) and choice.holds(_load, (), state[0].device)):
        return None
    from torchbh.kernels import loop
    from torchbh.kernels.loop.recording import Recorder, Role

    recorder = Recorder(state[0].dtype.to_real())
    before = [recorder.take(v, Role.CARRIED) for v in state]
    rows = [recorder.take(v, Role.LAYERED) for v in tables]
    recording = recorder.finished(before, layer(recorder, before, rows))
    tensors, followed = recorder.tensors, torch.is_grad_enabled()
    if not (operators.are_plain(tensors) and choice.are_alike(tensors) and recording.fits(tensors)):
        return None
    wanted = tuple(followed and v.requires_grad for v in tensors)
    if not choice.holds(_compare, (recording, wanted), state[0].device):
        return None
    return loop.run(recording, tensors, len(tables[0]))


def _load(_: torch.device) -> None:
    importlib.import_module("torchbh.kernels.loop")


def _compare(recording: Any, wanted: tuple[bool, ...], _: torch.device) -> None:
    """Over two layers, and enough rows for both forms of the product."""
    from torchbh.kernels import loop
    from torchbh.kernels.loop.recording import Role
    from torchbh.kernels.loop.routines import ROWS

    generator, tensors = torch.Generator().manual_seed(0), []
    inner = {v.matrix: recording.values[v.rows].width for v in recording.products()}
    for index, (role, width, is_complex, source, is_shared) in enumerate(recording.values):
        if source is not None:
            rows = inner.get(index, 1 if is_shared else ROWS + 1)
            shape = (2, rows, width) if role is Role.LAYERED else (rows, width)
            signed = role in (Role.CARRIED, Role.MATRIX)
            value = choice.drawn(shape, recording.dtype, is_complex, generator, signed=signed)
            tensors.append((value / inner.get(index, 1)).requires_grad_(wanted[source]))
    choice.agree(
        lambda given: loop.run(recording, given, 2),
        lambda given: recording.replayed(given, 2),
        tensors,
    )
