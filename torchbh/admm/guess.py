"""A first guess at the signs or phases of w, from y alone. Zero would be a useless start.

All rest on `M = B^H diag(y) conj(C)`, which is near `h m^T` when the rows are random. Attempt 0
is the best guess, and later ones differ from it. Nothing waits for the host, and for complex y
autograd follows the guess.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbh.admm.projection import phase
from torchbh.algebra.vectors import probe, squares, times
from torchbh.operators import BlockDiagonal, Linear, Repeated, adjoint, apply, as_matrix, following

POWER_STEPS = 30
TAMED = 4.0  # times the mean of |y|: larger values would lead M astray
LARGEST_TABLE = 2**24  # entries of an operator that is written out to find M's peaks
MOST_SENSORS = 512  # whose covariance is written out: beyond, it would outgrow y
PROBES = 16  # vectors that estimate the norms of a covariance that is not written out
HINT = 0.5  # what the sizes of y count for, beside M
SHAKE = 0.7  # how much noise a later attempt adds to M, beside the size of y


def first_signs(y: Tensor, B: Linear, C: Linear, dense: tuple[bool, bool]) -> Tensor:
    """By the rule that suits the dictionaries, and which of h and m are `dense`."""
    if isinstance(C, BlockDiagonal) and are_snapshots(B, C):
        return from_snapshots(y, C.A)
    return from_peak(y, following(B, y)[0], following(C, y)[0], dense=dense)


def are_snapshots(B: Linear, C: Linear) -> bool:
    return isinstance(B, Repeated) and isinstance(C, BlockDiagonal) and B.count == C.count > 1


def from_leading_pair(y: Tensor, B: Linear, C: Linear, attempt: int = 0) -> Tensor:
    """For dense h and m: M's leading singular vectors, by the power method, with no matrix."""
    weights = _tamed(y)
    if attempt:
        weights = weights * (1 + 2 * SHAKE * _noise(y, attempt))
    x = apply(C, adjoint(C, weights * (1 + _noise(y, 0))))
    for _ in range(POWER_STEPS):
        w = _unit(apply(B, adjoint(B, weights * x.conj())))
        x = _unit(apply(C, adjoint(C, weights * w.conj())))
    return _agreed(w, x, y)


def from_peak(
    y: Tensor, B: Linear, C: Linear, attempt: int = 0, dense: tuple[bool, bool] = (False, False)
) -> Tensor:
    """For sparse h and m: the two columns at M's largest entry, or at a later one. Beside a
    `dense` factor, M's longest row or column."""
    widest = max((A.shape[-1] for A in (B, C) if not isinstance(A, Tensor)), default=0)
    if all(dense) or widest * max(widest, y.shape[-1]) > LARGEST_TABLE:
        return from_leading_pair(y, B, C, attempt)
    B, C = (as_matrix(A, y) for A in (B, C))
    M = times(B.mH * _tamed(y)[..., None, :], C.conj())
    energy = _promise(M.detach(), y.detach(), B.detach(), C.detach(), dense)
    if any(dense):
        energy = energy.sum(-2 if dense[0] else -1, keepdim=True)
    place = energy.flatten(-2).topk(attempt % energy.shape[-2:].numel() + 1).indices[..., -1:]
    chosen = place == torch.arange(energy.shape[-2:].numel(), device=y.device)
    M = M * chosen.view_as(energy)
    h, m = M.sum(-1), M.sum(-2)
    # Both hold the chosen part's phase, which belongs to one of them.
    h, m = (h, m != 0) if not dense[1] else (h != 0, m)
    return _agreed(apply(B, h.to(y.dtype)), apply(C, m.to(y.dtype)), y)


def _promise(M: Tensor, y: Tensor, B: Tensor, C: Tensor, dense: tuple[bool, bool]) -> Tensor:
    """`|M|^2`, raised for columns that are large where y is: that shows without any sign."""

    def standardised(v: Tensor, dims: tuple[int, ...]) -> Tensor:
        return v / (v.square().mean(dims, keepdim=True) + 1e-30).sqrt()

    size = y.abs().sqrt()
    size = size - size.mean(-1, keepdim=True)
    of_B, of_C = (standardised(adjoint(A.abs(), size), (-1,)) for A in (B, C))
    hints = of_B[..., None] * (not dense[0]) + of_C[..., None, :] * (not dense[1])
    return (standardised(M.abs(), (-2, -1)) + HINT * hints).relu().square()


def from_snapshots(y: Tensor, atoms: Linear, attempt: int = 0) -> Tensor:
    """For one gain in each sensor, under snapshots that are sparse in `atoms`, (..., l, N).

    The snapshots' covariance is near `w w^H * atoms atoms^H`. Orthogonal rows hide w in that, and
    then the power method stays where it began: at one snapshot, as if it used a single atom.
    """
    Y = y.unflatten(-1, (-1, atoms.shape[-2]))
    count, sensors = Y.shape[-2:]
    atoms, weights = following(atoms, y)[0], _tamed(y).view_as(Y)
    if attempt:
        weights = weights * (1 + SHAKE * _noise(y, attempt)[:count, None])
    form = _written_covariance if sensors <= MOST_SENSORS else _implied_covariance
    product, energy, strength = form(weights, atoms)
    scale = (strength > 1e-6) / (energy / sensors + 1e-20).sqrt()
    first = (torch.arange(atoms.shape[-1], device=y.device) == 0).to(y.dtype)
    w = phase(Y[..., attempt % count, :] * apply(atoms, first).conj(), 1.0)
    for _ in range(POWER_STEPS):
        w = _unit(product(w) * scale[..., None] + w)
    return phase(w, 1.0).tile(count)


Covariance = tuple[Callable[[Tensor], Tensor], Tensor, Tensor]


def _written_covariance(Y: Tensor, atoms: Linear) -> Covariance:
    """The product with `M = Y^T conj(Y) * conj(atoms atoms^H)` less its diagonal; `|M|^2`; and the
    share of `|atoms atoms^H|^2` that lies off the diagonal."""
    atoms = atoms if isinstance(atoms, Tensor) else atoms.adjoint(_eye(Y)).conj()
    gram = times(atoms, atoms.mH)
    apart = gram * (1 - _eye(Y))
    M = times(Y.mT, Y.conj()) * apart.conj()
    energy, off, whole = (squares(v).sum((-2, -1)) for v in (M, apart, gram))
    return lambda w: apply(M, w), energy, off / whole


def _implied_covariance(Y: Tensor, atoms: Linear) -> Covariance:
    """The same in the memory of Y. The norms are estimates."""
    signs = probe(Y.shape[-1], PROBES, Y.real).sign().to(Y.dtype)
    each = atoms[..., None, :, :] if isinstance(atoms, Tensor) and atoms.ndim > 2 else atoms
    images = apply(each, adjoint(each, signs))
    if isinstance(atoms, Tensor):
        diagonal = squares(atoms).sum(-1)[..., None, :]
    else:
        diagonal = (signs * images).real.mean(-2, keepdim=True)

    def product(w: Tensor) -> Tensor:
        rows = Y * w.conj()[..., None, :]
        return (Y * (apply(each, adjoint(each, rows)) - diagonal * rows).conj()).sum(-2)

    energy = torch.stack([squares(product(v)).sum(-1) for v in signs]).mean(0)
    off, whole = (squares(v).sum((-2, -1)) for v in (images - diagonal * signs, images))
    return product, energy, off / whole


def _eye(Y: Tensor) -> Tensor:
    return torch.eye(Y.shape[-1], dtype=Y.dtype, device=Y.device)


def _tamed(y: Tensor) -> Tensor:
    size = y.abs()
    limit = TAMED * size.mean(-1, keepdim=True) + torch.finfo(y.dtype).tiny ** 0.25
    return y / size.maximum(limit)


def _noise(y: Tensor, attempt: int) -> Tensor:
    return probe(y.shape[-1], attempt + 1, y.real)[-1]


def _unit(v: Tensor) -> Tensor:
    return v / (v.abs().square().sum(-1, keepdim=True) + torch.finfo(v.dtype).tiny ** 0.5).sqrt()


def _agreed(w: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Each of w and x has a say, since the phase of y ties them together."""
    return phase(_unit(w) + _unit(x).conj() * phase(y, 0.0), 1.0)
