"""Products of two sparse or dense signals, real or complex, and snapshots under one gain."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.algebra.vectors import product_error
from torchbh.operators import apply
from torchbh.plumbing import checks
from torchbh.plumbing.devices import double, real_dtype


class SparseProblems(NamedTuple):
    y: Tensor
    t: Tensor
    h: Tensor
    m: Tensor


def sparse_problems(
    B: Tensor,
    C: Tensor,
    count: int,
    *,
    sparsity: int | None,
    values: str = "signs",
    noise: float = 0.0,
    flipped: float = 0.0,
    seed: int = 0,
) -> SparseProblems:
    """Make `count` problems `y = (B h) * (C m)`, with the true pair scaled to `|h|_1 = |m|_1`.

    The result has the fields `y`, `t`, `h` and `m`.

    Args:
        B, C: Dictionaries, shared or one for each problem. If either is complex, so are h and m,
            and t holds phases.
        sparsity: The number of non-zero entries in each of h and m. None makes both dense.
        values: "signs" for entries of -1 and 1, as in the paper, or "gaussian".
        noise: Each entry of y is multiplied by `1 + noise * N(0, 1)`.
        flipped: The share of the entries of y whose sign is flipped.
    """
    checks.choice("values", values, ("signs", "gaussian"))
    if sparsity is not None and checks.count("sparsity", sparsity) > min(B.shape[-1], C.shape[-1]):
        raise ValueError(f"sparsity must not exceed the widths of B and C, got {sparsity}")
    if not 0 <= flipped <= 1:
        raise ValueError(f"flipped must be a share between 0 and 1, got {flipped}")
    draw = Draws(count, seed, B, C)
    h, m = (draw.sparse(A.shape[-1], sparsity) for A in (B, C))
    if values == "signs":
        h, m = h.sgn(), m.sgn()
    h, m = _balanced(h, m)
    w, L = apply(B.to(h.dtype), h), B.shape[-2]
    y = w * apply(C.to(m.dtype), m) * (1 + noise * draw.normal(L))
    return SparseProblems(torch.where(draw.some(L, round(flipped * L)), -y, y), w.sgn(), h, m)


def calibration_problems(
    atoms: Tensor,
    count: int,
    *,
    snapshots: int,
    sparsity: int,
    spread: float = 0.3,
    signs: str = "known",
    noise: float = 0.0,
    seed: int = 0,
) -> SparseProblems:
    """Make `count` arrays with one gain for each sensor. Their dictionaries are
    `Repeated(Identity(len(atoms)), snapshots)` and `BlockDiagonal(atoms, snapshots)`.

    Args:
        atoms: (sensors, N), real or complex.
        sparsity: The number of atoms in each snapshot, with Gaussian values.
        spread: The standard deviation of the log of the gains.
        signs: "known" for positive gains, or "unknown" for any signs, or any phases if complex.
        noise: As for `sparse_problems`.
    """
    checks.choice("signs", signs, ("known", "unknown"))
    draw, (sensors, N) = Draws(count, seed, atoms), atoms.shape
    snapshots = checks.count("snapshots", snapshots)
    m = torch.stack([draw.sparse(N, sparsity) for _ in range(snapshots)], 1)
    turns, sizes = draw.normal(sensors), draw.normal(sensors, real=True)
    h = (spread * sizes).exp() * (turns.sgn() if signs == "unknown" else torch.ones_like(turns))
    y = (h[:, None] * (m @ atoms.T)).flatten(1) * (1 + noise * draw.normal(snapshots * sensors))
    return SparseProblems(y, h.sgn().tile(snapshots), *_balanced(h, m.flatten(1)))


class Draws:
    """Made on the host, so that a seed gives the same problems on every device."""

    def __init__(self, count: int, seed: int, *like: Tensor) -> None:
        self.count, self.device = count, like[0].device
        self.dtype = next((A.dtype for A in like if A.is_complex()), like[0].dtype)
        self.generator = torch.Generator("cpu").manual_seed(_scramble(seed))

    def normal(self, size: int, *, real: bool = False) -> Tensor:
        dtype = real_dtype(self.dtype) if real else self.dtype
        drawn = torch.randn(
            self.count, size, generator=self.generator, dtype=double(dtype), device="cpu"
        )
        return drawn.to(dtype).to(self.device)

    def some(self, size: int, chosen: int) -> Tensor:
        return self.normal(size, real=True).argsort(-1) < chosen

    def sparse(self, size: int, chosen: int | None) -> Tensor:
        return self.normal(size) if chosen is None else self.normal(size) * self.some(size, chosen)


def _balanced(h: Tensor, m: Tensor) -> tuple[Tensor, Tensor]:
    balance = (m.abs().sum(-1, keepdim=True) / h.abs().sum(-1, keepdim=True)).sqrt()
    return h * balance, m / balance


def recovery_error(h: Tensor, m: Tensor, true_h: Tensor, true_m: Tensor) -> Tensor:
    """The relative Frobenius error of `h m^T`, which ignores how the two share scale and phase."""
    return product_error(h, m, true_h, true_m)


def _scramble(seed: int) -> int:
    """Keeps the draws independent of a dictionary that was made from the same seed."""
    return (seed * 0x9E3779B1 + 0x7F4A7C15) % 2**63
