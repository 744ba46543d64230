"""`BranchHull`: ADMM iterations as the layers of a module."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchbh import checks, inputs, weights
from torchbh.exact.solver import MAX_ITER, solve_factorised
from torchbh.linear import Block, Factor, factorise
from torchbh.operators import Identity, Linear, Operator
from torchbh.projection import METHODS, Branches
from torchbh.solution import Solution, Status
from torchbh.step import NORMS, Program, objective, zero_state
from torchbh.unrolled import Schedule, no_autocast, paper_settings, unroll


class BranchHull(nn.Module):
    """A network of `num_layers` ADMM iterations on the program that `torchbh.solve` solves.

    y is scaled to a mean magnitude of 1 inside, so `rho` and learned weights suit any scale of y.

    Args:
        B, C, P, lam, norm: As in `torchbh.solve`. A dictionary given as an `nn.Parameter` trains.
        rho: The ADMM penalty.
        num_layers: The number of iterations.
        learnable: Learn rho and lam for each layer, starting from the given values.
        projection: "newton" or "companion".
        per_split: Also learn each split's own penalty, weight and relaxation.
        checkpoint: Recompute each layer in the backward pass, to save memory.

    Example:
        >>> net = BranchHull(torch.eye(2), torch.eye(2), num_layers=100)
        >>> net(torch.tensor([4.0, -9.0])).x.round(decimals=2)
        tensor([ 2., -3.])
    """

    B: Linear
    C: Linear
    P: Linear

    def __init__(
        self,
        B: Linear,
        C: Linear,
        P: Linear | None = None,
        lam: float | None = None,
        rho: float = 1.0,
        num_layers: int = 20,
        learnable: bool = False,
        projection: str = "newton",
        *,
        norm: str = "l1",
        per_split: bool = False,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        checks.choice("projection", projection, METHODS)
        checks.choice("norm", norm, NORMS)
        if per_split and not learnable:
            raise ValueError("per_split needs learnable=True")
        self.lam = None if lam is None else checks.positive("lam", lam)
        self.rho = checks.positive("rho", rho)
        self.num_layers = checks.count("num_layers", num_layers)
        self.projection, self.norm, self.checkpoint = projection, norm, checkpoint
        self._normalise = True

        for name, A in zip("BCP", inputs.dictionaries(B, C, P), strict=True):
            if isinstance(A, Operator | nn.Parameter):
                setattr(self, name, A)
            else:  # a copy, or load_state_dict would write into the caller's tensor
                self.register_buffer(name, A.clone())
        self._measurements, self._coefficients = map(Identity, self.C.shape[-2:])
        self.schedule = None
        if learnable:
            self.schedule = Schedule(num_layers, slack=lam is not None, per_split=per_split)
            if dense := [A for A in (self.B, self.C, self.P) if isinstance(A, Tensor)]:
                self.schedule.to(dense[0])
        self._refactorise()
        self.register_load_state_dict_post_hook(BranchHull._refactorise)

    @classmethod
    def paper(
        cls,
        B: Linear,
        C: Linear,
        P: Linear | None = None,
        lam: float | None = None,
        rho: float = 1.0,
        num_layers: int = 20,
        *,
        projection: str = "companion",
    ) -> "BranchHull":
        """The paper's iteration to the letter: fixed parameters, a zero start, y as it is."""
        net = cls(B, C, P, lam, rho, num_layers, projection=projection)
        net._normalise = False
        return net

    @classmethod
    def pretrained(cls, path: weights.PathLike) -> "BranchHull":
        """The network in a weights file, with its dictionaries."""

        def build(state: dict[str, Tensor], *, normalise: bool, **config: Any) -> "BranchHull":
            net = cls(state["B"], state["C"], state.get("P"), **config)
            net._normalise = normalise
            return net

        return weights.load(path, "BranchHull", build)

    def save(self, path: weights.PathLike) -> None:
        """Write a weights file for `pretrained`. It holds the dictionaries, which must be dense."""
        weights.write(path, self._pack())

    def _pack(self) -> dict[str, Any]:
        dense = isinstance(self.B, Tensor) and isinstance(self.C, Tensor)
        if not (dense and isinstance(self.P, Tensor | Identity)):
            raise TypeError("a weights file cannot hold operators; save state_dict() instead")
        config = {
            name: getattr(self, name) for name in ("lam", "rho", "num_layers", "projection", "norm")
        }
        config["learnable"] = self.schedule is not None
        config["per_split"] = self.schedule is not None and self.schedule.splits is not None
        return weights.pack("BranchHull", config | {"normalise": self._normalise}, self)

    def forward(self, y: Tensor, t: Tensor | None = None) -> Solution:
        """Run every layer on y and t, both (..., L). Nothing is certified: see `solve`."""
        y, t = inputs.measurements(y, t, self.B, self.C, self.P)
        size = inputs.magnitude(y) if self._normalise else torch.ones_like(y[..., :1])
        unit = size.sqrt()
        lam = self.lam if self.lam is None or self.norm == "l1" else self.lam / unit
        base = paper_settings(self.rho, lam)
        layers = [base] * self.num_layers if self.schedule is None else self.schedule(base, y)

        with no_autocast(y):
            program = Program(self._blocks(y), Branches.of(y / size, t), self.norm, self.projection)
            h, m, *slack = unroll(
                program, zero_state(program), layers, checkpointed=self.checkpoint
            )
        xi = slack[0].z * unit if slack else torch.zeros_like(y)
        value = objective(h.Qz * unit, m.z * unit, xi, self.lam, self.norm)
        return Solution(
            h=h.z * unit,
            m=m.z * unit,
            w=h.Az * unit,
            x=m.Az * unit,
            xi=xi,
            objective=value,
            gap=torch.full_like(value, torch.inf),
            iterations=torch.full_like(value, self.num_layers, dtype=torch.long),
            status=torch.where(value.isfinite(), Status.MAX_ITER.value, Status.NOT_FINITE.value),
            duals=tuple(v.detach() for v in (t * h.alpha, t * y.sign() * m.alpha, -h.beta)),
        )

    def solve(
        self,
        y: Tensor,
        t: Tensor | None = None,
        tol: float | None = None,
        max_iter: int = MAX_ITER,
        *,
        warm_start: Solution | None = None,
        progress: bool = False,
        compile: bool = False,
    ) -> Solution:
        """`torchbh.solve` on this network's program and factorisation.

        Neither `rho` nor anything learned plays a part.
        """
        return solve_factorised(
            y,
            t,
            (self.B, self.C, self.P),
            self._factors(y),
            self.lam,
            tol,
            max_iter,
            norm=self.norm,
            projection=self.projection,
            warm_start=warm_start,
            progress=progress,
            compiled=compile,
        )

    def extra_repr(self) -> str:
        (L, K), N = self.B.shape[-2:], self.C.shape[-1]
        return f"{L=}, {K=}, {N=}, lam={self.lam}, rho={self.rho}, num_layers={self.num_layers}"

    def _pairs(self) -> dict[str, tuple[Linear, Linear]]:
        return {"h": (self.B, self.P), "m": (self.C, self._coefficients)}

    def _blocks(self, like: Tensor) -> tuple[Block, ...]:
        blocks = [
            Block(*pair, factor).to(like.dtype)
            for pair, factor in zip(self._pairs().values(), self._factors(like), strict=True)
        ]
        if self.lam is not None:
            blocks.append(Block(self._measurements, self._measurements))
        return tuple(blocks)

    def _factors(self, y: object) -> tuple[Factor | None, Factor | None]:
        factors = []
        for name, pair in self._pairs().items():
            stored = Factor(*(getattr(self, f"_{name}_{part}") for part in Factor._fields))
            # An optimiser may have moved a dictionary, or y may be more precise than the factor.
            trains = any(isinstance(M, nn.Parameter) for M in pair)
            if stored.basis is None:
                factors.append(None)
            elif trains or (isinstance(y, Tensor) and y.itemsize > stored.basis.itemsize):
                factors.append(factorise(*pair, torch.float64))
            else:
                factors.append(stored)
        return factors[0], factors[1]

    def _refactorise(self, *_: object) -> None:
        for name, pair in self._pairs().items():
            factor = factorise(*pair) or (None,) * len(Factor._fields)
            for part, value in zip(Factor._fields, factor, strict=True):
                self.register_buffer(f"_{name}_{part}", value, persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "BranchHull":
        super()._apply(fn, recurse)
        self._refactorise()  # a factor cast up from float32 would keep its rounding
        return self
