"""Where the layers start if the product is unknown too. At zero they would stay."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbh.admm.step import Program, Setting, State
from torchbh.admm.units import Units
from torchbh.algebra.vectors import squares
from torchbh.operators import adjoint, apply
from torchbh.operators.matrices import tensor
from torchbh.plumbing import checks
from torchbh.problem.factors import Block

CLOSELY = 30.0  # times ADMM's own `rho_u / rho_v`, in a first fit
DIM = 0.01  # of a factor's mean square: where it is less, it says little of the other


def first_state(program: Program, units: Units, start: Any) -> State:
    """At the first guess of the product, which the program's branches hold, and near its factors.

    Unless the caller's `start` has h or m, one starts at its centre, or h at a root of the product.
    """
    if program.readings is None:
        return program.start_at()
    (q, t, _), blocks, base = program.branches, program.blocks, units.base
    pair: list[Any] = [None, None] if start is None else _checked(start, blocks, q, units)
    root = torch.where(q == 0, 1, q).abs().sqrt() * (q != 0)
    balance = (base[1].rho_u / base[0].rho_u) ** 0.25  # the size of w, beside that root
    if pair[0] is None and pair[1] is None:
        if units.centred is not None:
            pair[units.centred] = program.start_at()[units.centred].z
        else:
            pair[0] = _fitted(blocks[0], base[0], t * root * balance)
    elif units.centred is None and (pair[0] is None or pair[1] is None):
        own = int(pair[0] is None)  # whose scale means nothing without the other
        wanted = _size(root) * (1 / balance if own else balance)
        pair[own] = pair[own] * (wanted / _size(apply(blocks[own].A, pair[own])))
    elif pair[0] is not None and pair[1] is not None:
        q = apply(blocks[0].A, pair[0]) * apply(blocks[1].A, pair[1])
    for own, other in ((0, 1), (1, 0)):
        if pair[own] is None:
            known = apply(blocks[other].A, pair[other])
            energy = squares(known).maximum(DIM * _size(known).square())
            pair[own] = _fitted(blocks[own], base[own], q * known.conj() / energy)
    return program.start_at(*pair, *[torch.zeros_like(q) for _ in blocks[3:]], q)


def _checked(start: Any, blocks: Sequence[Block], q: Tensor, units: Units) -> list[Tensor | None]:
    if not isinstance(start, tuple | list) or len(start) != 2:
        raise TypeError("start must be a pair (h, m), of which one may be None")
    pair = []
    for name, z, block, unit in zip("hm", start, blocks[:2], units.scales[:2], strict=True):
        if z is not None:
            check = checks.dense_tensor if q.is_complex() else checks.real_tensor
            z, shape = (
                check("start", tensor("start", z, q.device)),
                (*q.shape[:-1], block.A.shape[-1]),
            )
            if z.shape not in (shape, shape[-1:]):
                raise ValueError(f"{name} in start must have shape {shape}, got {tuple(z.shape)}")
            z = z.to(q.dtype).expand(shape) / unit
        pair.append(z)
    return pair


def _size(v: Tensor) -> Tensor:
    """The root mean square, which is never zero."""
    return (squares(v).mean(-1, keepdim=True) + torch.finfo(v.dtype).tiny ** 0.5).sqrt()


def _fitted(block: Block, setting: Setting, image: Tensor) -> Tensor:
    ratio = CLOSELY * setting.rho_u / setting.rho_v
    return block.solve(ratio * adjoint(block.A, image), ratio)
