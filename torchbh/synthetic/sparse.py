"""Products of two sparse signals."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.operators import apply
from torchbh.plumbing import checks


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
    sparsity: int,
    values: str = "signs",
    noise: float = 0.0,
    flipped: float = 0.0,
    seed: int = 0,
) -> SparseProblems:
    """Draw `count` problems `y = (B h) * (C m)`, with the true pair scaled to `|h|_1 = |m|_1`.

    Args:
        B, C: Dictionaries, shared or one for each problem.
        sparsity: The number of non-zero entries in each of h and m.
        values: "signs" for entries of -1 and 1, as in the paper, or "gaussian".
        noise: Each entry of y is multiplied by `1 + noise * N(0, 1)`.
        flipped: The share of the entries of y whose sign is flipped.
    """
    checks.choice("values", values, ("signs", "gaussian"))
    if checks.count("sparsity", sparsity) > min(B.shape[-1], C.shape[-1]):
        raise ValueError(f"sparsity must not exceed the widths of B and C, got {sparsity}")
    if not 0 <= flipped <= 1:
        raise ValueError(f"flipped must be a share between 0 and 1, got {flipped}")
    generator = torch.Generator("cpu").manual_seed(_scramble(seed))

    def normal(size: int) -> Tensor:
        """Drawn on the host, so that a seed gives the same problems on every device."""
        drawn = torch.randn(count, size, generator=generator, dtype=torch.float64, device="cpu")
        return drawn.to(B.dtype).to(B.device)

    def some(size: int, chosen: int) -> Tensor:
        return normal(size).argsort(-1) < chosen

    h, m = (normal(A.shape[-1]) * some(A.shape[-1], sparsity) for A in (B, C))
    if values == "signs":
        h, m = h.sign(), m.sign()
    balance = (m.abs().sum(-1, keepdim=True) / h.abs().sum(-1, keepdim=True)).sqrt()
    h, m = h * balance, m / balance
    w, L = apply(B, h), B.shape[-2]
    y = w * apply(C, m) * (1 + noise * normal(L))
    return SparseProblems(torch.where(some(L, round(flipped * L)), -y, y), w.sign(), h, m)


def recovery_error(h: Tensor, m: Tensor, true_h: Tensor, true_m: Tensor) -> Tensor:
    """The relative Frobenius error of `h m^T`, which ignores how the two share their scale."""
    # Splitting h along and across the true h avoids both the outer product and cancellation.
    norm = torch.linalg.vector_norm
    along = (h * true_h).sum(-1, keepdim=True) / true_h.square().sum(-1, keepdim=True)
    across = norm(h - along * true_h, dim=-1) * norm(m, dim=-1) / norm(true_h, dim=-1)
    parts = torch.stack([norm(along * m - true_m, dim=-1), across], -1)
    return norm(parts, dim=-1) / norm(true_m, dim=-1)


def _scramble(seed: int) -> int:
    """Keeps the draws independent of a dictionary that was made from the same seed."""
    return (seed * 0x9E3779B1 + 0x7F4A7C15) % 2**63
