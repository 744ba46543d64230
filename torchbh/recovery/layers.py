"""The shipped schedules on a batch of `Problems`, with several attempts side by side."""

import functools

import torch
from torch import Tensor

from torchbh.admm import shipped
from torchbh.admm.layers import Layers, unroll
from torchbh.admm.schedule import paper_settings
from torchbh.admm.step import Program
from torchbh.network import BranchHull
from torchbh.operators import Linear, Operator
from torchbh.plumbing import weights
from torchbh.problem.factors import IDENTITY, Eigenbasis
from torchbh.problem.pairs import Problems
from torchbh.problem.snapshots import Dictionary, beside
from torchbh.problem.terms import L1, L2, Term

LAM = 0.5  # the price of slack that the schedule suits


def through_layers(
    problems: Problems, t: Tensor, lam: float | None, *, known: bool, passes: int = 1
) -> Tensor:
    """z for each of the signs t, (n, attempts, L). Rows where t is 0 are left out.

    Each pass through the schedule goes on from where the last one ended.
    """
    dense = problems.of_h.dense and problems.of_m.dense
    lam = None if dense else lam
    name = shipped.name(
        known=known, slack=lam is not None, dense=dense, snapshots=problems.snapshots > 1
    )
    scaled, lengths = favoured(problems)
    dtype = torch.complex64 if problems.y.is_complex() else torch.float32
    (B, of_h), (C, of_m) = _as_map(scaled.B, dtype), _as_map(scaled.C, dtype)
    y, t = (problems.y[:, None] * (t != 0)).to(dtype), t.to(dtype)
    terms = (Term(L2 if dense else L1),) * 2
    program = Program.of(
        y, t, (B, C, IDENTITY), (of_h, of_m), slack=lam is not None, terms=terms, known=known
    )
    layers = _schedule(name, lam, y.device)
    layers = layers._replace(factors=layers.factors.repeat(passes, 1, 1))
    h, m, *_ = unroll(program, program.start_at(), layers)
    z = torch.cat([h.z, m.z], -1).to(problems.y.dtype)
    return torch.where(z.isfinite(), z, 0) * lengths[:, None]


def _as_map(A: Dictionary, dtype: torch.dtype) -> tuple[Linear, Eigenbasis | None]:
    if A.snapshots == len(A.matrices) == 1:
        return A.matrices[0, 0].to(dtype), Eigenbasis(*(v[0, 0] for v in A.factor))
    return OnFlatVectors(A, dtype), None


class OnFlatVectors(Operator):
    """A dictionary as the layers take it, on (n, attempts, size)."""

    def __init__(self, A: Dictionary, dtype: torch.dtype) -> None:
        super().__init__(A.snapshots * A.matrices.shape[-2], A.size)
        self.A, self.factor = A.holding(A.matrices.detach().to(dtype)), A.factor.to(dtype)

    def forward(self, z: Tensor) -> Tensor:
        return self.A.times(z.unflatten(-1, (-1, self.A.width))).flatten(-2)

    def adjoint(self, u: Tensor) -> Tensor:
        return self.A.adjoint(u.unflatten(-1, (self.A.snapshots, -1))).flatten(-2)

    def solve_shifted(self, rhs: Tensor, shift: Tensor | float) -> Tensor:
        (basis, a, q), rows = self.factor, rhs.unflatten(-1, (-1, self.A.width)) / shift
        factor = Eigenbasis(beside(basis, rows), a[:, None], q[:, None])
        return factor.solve(rows, 1 / shift).flatten(-2)


def favoured(problems: Problems) -> tuple[Problems, Tensor]:
    """With longer columns where the priors' weights are lower, and those lengths."""
    ones = problems.split(torch.ones_like(problems.units[:1]))
    pairs = zip(problems.beliefs, ones, strict=True)
    lengths = torch.cat([one if v.favour is None else v.favour[:1] for v, one in pairs], -1)
    if all(belief.favour is None for belief in problems.beliefs):
        return problems, lengths
    return with_lengths(problems, lengths), lengths


def with_lengths(problems: Problems, lengths: Tensor) -> Problems:
    """With each column multiplied by its entry of `lengths`, (1, K + S N)."""
    of_B, of_C = problems.split(lengths)
    of_C = problems.by_snapshot(of_C)
    of_C = of_C[:, :1] if (of_C == of_C[:, :1]).all() else of_C
    B = problems.B.holding(problems.B.matrices * of_B[:, None, None])
    return problems._replace(B=B, C=problems.C.holding(problems.C.matrices * of_C[:, :, None]))


@functools.cache
@torch.inference_mode(False)
@torch.no_grad()
def _schedule(name: str, lam: float | None, device: torch.device) -> Layers:
    """Read once. For unit columns, and y with a mean magnitude of 1."""
    with torch.device("cpu"):
        net = BranchHull.pretrained(weights.shipped(name))
    assert net.schedule is not None
    like = torch.empty(0, dtype=torch.float32, device=device)
    return net.schedule.to(device)(paper_settings(net.rho, lam), like, net.num_layers)
