"""`BranchHull`: ADMM iterations as the layers of a module."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchbh.admm import guess, shipped
from torchbh.admm.forward import through_layers
from torchbh.admm.hull import METHODS
from torchbh.admm.schedule import Schedule
from torchbh.admm.stored import StoredFactor
from torchbh.admm.units import Units
from torchbh.exact.solver import MAX_ITER, NOT_CONVEX, refuse_transforms, solve_factorised
from torchbh.kernels import CHOICES
from torchbh.operators import (
    Linear,
    Operator,
    SparseMatrix,
    column_energy,
    holds_complex,
)
from torchbh.operators.matrices import Array, Matrix, tensor
from torchbh.plumbing import checks, legacy, weights
from torchbh.plumbing.devices import keeping_complex, no_autocast
from torchbh.priors import Learned
from torchbh.problem import checking, inputs, storing, terms
from torchbh.problem.factors import IDENTITY, Factor, Shifted, grams
from torchbh.problem.terms import Priors
from torchbh.solution import Solution

SIGNS = ("known", "unknown")


class BranchHull(legacy.Unpickled, nn.Module):
    """A network of `num_layers` ADMM iterations on the program that `torchbh.solve` solves.

    y is scaled to a mean magnitude of 1 inside, so `rho` and learned weights suit any scale of y.

    Args:
        B, C, P, lam, priors, norm: As in `torchbh.solve`. A dictionary given as an `nn.Parameter`
            trains. A prior may also be `Learned`, or one of your own.
        rho: The ADMM penalty.
        num_layers: The number of iterations.
        learnable: Learn rho and lam for each layer, starting from the given values.
        projection: "newton" or "companion".
        per_split: Also learn each split's own penalty, weight and relaxation.
        tighten: Also learn reweighted l1, and a pull onto the hyperbolas themselves. This
            recovers more, and nothing about it is certified.
        rescale: Run as if the columns of B, C and P had a mean square length of 1, so that `rho`
            and learned weights suit any scale of them. None means: with `tighten`, an operator or
            noise.
        checkpoint: Recompute each layer in the backward pass, to save memory.
        signs: "known", or "unknown" to let each layer choose them. That also takes complex values,
            and is not convex. t is then a first guess, and without one the network makes its own.
        operator: A, in `y = A (w x) + noise`. Without `noise`, y is met exactly.
        noise: Its standard deviation in y's units: one number, or (..., 1), or one for each entry.
            With either of these two the program is not convex, so `solve` and `tol` refuse it.
        kernels: "auto" for fused kernels wherever they can run, or "torch" for the reference step.
        compile: Has no effect: the kernels are compiled anyway.

    Attributes:
        num_layers: Set it to run the same schedule at another depth.
        priors: The pair that it was given, or None.
        kernels: Set it to choose them for a network that was loaded.

    Example:
        >>> net = BranchHull(torch.eye(2), torch.eye(2), num_layers=100)
        >>> net(torch.tensor([4.0, -9.0])).x.round(decimals=2)
        tensor([ 2., -3.])
    """

    B: Linear
    C: Linear
    P: Linear
    operator: Linear | None
    noise: Tensor | float | None
    _factors: Any  # of h and of m
    priors: Any  # likewise, or None if `norm` says what they are

    def __init__(
        self,
        B: Matrix,
        C: Matrix,
        P: Matrix | None = None,
        lam: float | None = None,
        rho: float = 1.0,
        num_layers: int = 20,
        learnable: bool = False,
        projection: str = "newton",
        *,
        norm: str = "l1",
        per_split: bool = False,
        tighten: bool = False,
        rescale: bool | None = None,
        checkpoint: bool = False,
        priors: Priors | None = None,
        signs: str = "known",
        operator: Matrix | None = None,
        noise: Array | float | None = None,
        kernels: str = "auto",
        compile: bool = False,
    ) -> None:
        super().__init__()
        checks.choice("projection", projection, METHODS)
        checks.choice("signs", signs, SIGNS)
        checks.choice("kernels", kernels, CHOICES)
        if (per_split or tighten) and not learnable:
            raise ValueError(f"{'per_split' if per_split else 'tighten'} needs learnable=True")
        self.lam = None if lam is None else checks.positive("lam", lam)
        self.rho = checks.positive("rho", rho)
        self.num_layers = checks.count("num_layers", num_layers)
        self.projection, self.norm, self.checkpoint = projection, norm, checkpoint
        self.signs, self.kernels, self._normalise = signs, kernels, True

        maps = inputs.dictionaries(B, C, P)
        A, noise = inputs.instrument(operator, noise, maps)
        held = next((v for v in (*inputs.stored(*maps).values(), A) if torch.is_tensor(v)), None)
        parts = zip(("B", "C", "P", "operator"), (*maps, A), (B, C, P, operator), strict=True)
        for name, value, given in (*parts, ("noise", noise, noise)):
            if isinstance(value, SparseMatrix) and isinstance(given, nn.Parameter):
                value.values = nn.Parameter(value.values.detach(), given.requires_grad)
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                # A copy, or load_state_dict would write into the caller's tensor.
                self.register_buffer(name, value.clone(memory_format=torch.contiguous_format))
            elif isinstance(value, Operator) and held is not None:
                setattr(self, name, value.to(held.device))
            else:
                setattr(self, name, value)
        held = held if held is None else held.real
        pair = checking.checked(priors, norm, maps)
        checking.denoisers(pair, has_noise=noise is not None)
        self.rescale = bool(tighten or self.measures if rescale is None else rescale)
        self.priors = None if priors is None else nn.ModuleList(pair)
        if self.priors is not None and held is not None and not held.is_meta:
            self.priors.to(held.device)
        self.schedule = None
        if learnable:
            with torch.device("cpu") if held is not None else torch.get_default_device():
                self.schedule = Schedule(
                    num_layers,
                    slack=lam is not None,
                    per_split=per_split,
                    tighten=tighten,
                    learned=any(isinstance(prior, Learned) for prior in pair),
                    product=self.measures,
                )
            if held is not None:
                self.schedule.to(held)
        self._factors = nn.ModuleList([StoredFactor(), StoredFactor()])
        self._refactorise()
        self.register_load_state_dict_post_hook(BranchHull._refactorise)

    @classmethod
    def paper(
        cls,
        B: Matrix,
        C: Matrix,
        P: Matrix | None = None,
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
    def tuned(
        cls,
        B: Matrix,
        C: Matrix,
        lam: float | None = None,
        *,
        signs: str = "known",
        priors: Priors | None = None,
    ) -> "BranchHull":
        """A tightened network with a shipped schedule, which needs no training but may have it.

        Without `lam` it suits clean data. With it, noise and wrong signs: start at 0.5 over the
        length of C's columns. With `signs="unknown"` it finds its own start, and has schedules for
        sparse pairs, for two `Dense` priors, and for snapshots under one gain.
        """
        checks.choice("signs", signs, SIGNS)
        maps = inputs.dictionaries(B, C, None)
        dense = terms.degrees(checking.checked(priors, "l1", maps)) == (2, 2)
        name = shipped.name(
            known=signs == "known",
            slack=lam is not None,
            dense=dense,
            snapshots=guess.are_snapshots(*maps[:2]),
        )
        net = cls.pretrained(weights.shipped(name))
        net.signs, net.lam = signs, None if lam is None else checks.positive("lam", lam)
        return net._rebuilt((B, C, None), priors)

    def with_dictionaries(self, B: Matrix, C: Matrix, P: Matrix | None = None) -> "BranchHull":
        """A network with this one's options, and copies of all its other parts, on other
        dictionaries."""
        return self._rebuilt((B, C, P), copy.deepcopy(self.priors))

    def _rebuilt(self, maps: tuple[Any, ...], priors: Priors | None) -> "BranchHull":
        state = {} if self.schedule is None else self.schedule.state_dict()
        config: dict[str, Any] = self._config() | dict(zip("BCP", maps, strict=True), priors=priors)
        config |= copy.deepcopy({"operator": self.operator, "noise": self.noise})
        config |= {} if priors is None else {"norm": "l1"}
        net = self._build(len(state.get("log_rho", ())), **config)
        net.checkpoint, net.kernels = self.checkpoint, self.kernels
        if net.schedule is not None and not net.schedule.log_rho.is_meta:
            net.schedule.load_state_dict(net.schedule.state_dict() | state)
        return net

    @classmethod
    def pretrained(cls, path: weights.PathLike) -> "BranchHull":
        """The network in a weights file, with its dictionaries."""

        def build(state: dict[str, Tensor], **config: Any) -> "BranchHull":
            learned = len(state.get("schedule.log_rho", ()))
            return cls._build(learned, **storing.rebuilt_arguments(config, state))

        return weights.load(path, "BranchHull", build)

    def save(self, path: weights.PathLike) -> None:
        """Write a weights file for `pretrained`, with its maps, priors and noise."""
        weights.write(path, self.packed())

    def packed(self) -> dict[str, Any]:
        """The contents of its weights file."""
        return weights.pack("BranchHull", self._config() | storing.described_parts(self), self)

    def _config(self) -> dict[str, Any]:
        names = ("lam", "rho", "num_layers", "projection", "norm", "rescale", "signs")
        learned = {} if self.schedule is None else dict(self.schedule.named_parameters())
        return {name: getattr(self, name) for name in names} | {
            "learnable": bool(learned),
            "per_split": "splits" in learned,
            "tighten": "tightening" in learned,
            "normalise": self._normalise,
        }

    @classmethod
    def _build(
        cls, learned: int, *, num_layers: int, normalise: bool, **config: Any
    ) -> "BranchHull":
        """The reverse of `_config`, with a schedule of `learned` layers."""
        net = cls(num_layers=learned or num_layers, **config)
        net.num_layers, net._normalise = num_layers, normalise
        return net

    def forward(
        self,
        y: Array,
        t: Array | None = None,
        *,
        mask: Array | None = None,
        start: tuple[Array | None, Array | None] | None = None,
        tol: float | None = None,
        max_iter: int = MAX_ITER,
    ) -> Solution:
        """Run every layer on y, t and the mask, all (..., L). That certifies nothing.

        With an operator, y and the mask have an entry for each of its rows. With that or noise,
        `start` may give a first guess at `(h, m)`, or at one of them.

        With `tol`, a convex network with fixed parameters repeats its layer in float64 instead,
        until the gap is within `tol` or `max_iter` layers have run. The result and its gradients
        are then as `solve` gives them.
        """
        maps = self.B, self.C, self.P
        dtype = next((A.dtype for A in inputs.stored(*maps).values()), torch.get_default_dtype())
        if isinstance(t, str):
            raise TypeError(f"t must hold signs, got {t!r}; build the network with signs='unknown'")
        y, signs = inputs.measurements(y, t, mask, maps, dtype, self.operator, self.noise)
        real = not y.is_complex() or self._has_real_factors(t)
        if start is not None and not self.measures:
            raise ValueError("start needs a network with an operator or noise")
        if tol is not None:
            self._require_convex("tol")
            penalties = self._fixed_penalties(y.detach(), mask)
            return self._solved(
                y, t, tol, max_iter, mask=mask, engine="tensor", penalties=penalties
            )
        if max_iter != MAX_ITER:
            raise ValueError("max_iter needs tol; for a fixed depth, set num_layers")

        with no_autocast(y):
            return through_layers(self, y, signs, mask, start, guess=t is None, real=real)

    @property
    def measures(self) -> bool:
        """Whether it has an operator or noise, so that the product is unknown too."""
        return self.operator is not None or self.noise is not None

    def _has_real_factors(self, t: Any) -> bool:
        """Although y is complex, which an operator alone can explain."""
        if self.signs == "unknown":
            return False
        maps = self.B, self.C, self.P
        complex_t = t is not None and tensor("t", t, None).is_complex()
        if self.operator is None or complex_t or any(holds_complex(A) for A in maps):
            raise TypeError("complex values need a network that is built with signs='unknown'")
        return True

    def _require_convex(self, user: str) -> None:
        if self.measures:
            has = "noise" if self.operator is None else "an operator"
            raise ValueError(
                f"{user} needs a convex program, and one with {has} is not; call the network "
                "without it, and choose its num_layers"
            )

    @torch.no_grad()
    def _fixed_penalties(self, y: Tensor, mask: Array | None) -> list[tuple[Tensor, Tensor]]:
        """Each block's two, in the caller's units, if repeating them can earn a certificate."""
        obstacles = {
            "signs='unknown'": self.signs == "unknown",
            "tighten=True": self._config()["tighten"],
            "learnable=True": self.schedule is not None,
        }
        if found := next((name for name, holds in obstacles.items() if holds), None):
            raise ValueError(
                f"tol needs a convex network with fixed parameters, but this one has {found}; "
                "leave tol out, or call its solve() for the convex program's optimum"
            )
        checking.separable(self._priors(), "tol")
        _, (h, m, worth), base, *_ = Units.of(self, y, mask)
        return [
            (worth / unit * v.rho_u / unit, worth / unit * v.rho_v / unit)
            for v, unit in zip(base, (h, m, m), strict=False)
        ]

    def _priors(self) -> Priors:
        return terms.NORMS[self.norm] if self.priors is None else (self.priors[0], self.priors[1])

    def solve(
        self,
        y: Array,
        t: Array | None = None,
        tol: float | None = None,
        max_iter: int = MAX_ITER,
        *,
        mask: Array | None = None,
        warm_start: Solution | None = None,
        progress: bool = False,
        compile: bool = False,
        engine: str = "auto",
    ) -> Solution:
        """`torchbh.solve` on this network's program and factorisation.

        Neither `rho` nor anything learned plays a part.
        """
        self._require_convex("solve")
        if self.signs == "unknown" and t is None:
            raise ValueError(f"this network has signs='unknown', and no t was given: {NOT_CONVEX}")
        options = {"warm_start": warm_start, "progress": progress, "engine": engine}
        return self._solved(y, t, tol, max_iter, mask=mask, **options)

    def _solved(self, y: Array, t: Array | None, *limits: Any, **options: Any) -> Solution:
        maps = self.B, self.C, self.P
        refuse_transforms(y, t, options["mask"], *maps)
        h, m = (stored.of(A, Q, may_wait=True) for stored, A, Q in self._pairs())
        options |= {"priors": self._priors(), "projection": self.projection}
        return solve_factorised(
            y, t, maps, (h, m), self.lam, *limits, kernels=self.kernels, **options
        )

    def extra_repr(self) -> str:
        (L, K), N = self.B.shape[-2:], self.C.shape[-1]
        return f"{L=}, {K=}, {N=}, lam={self.lam}, rho={self.rho}, num_layers={self.num_layers}"

    def _pairs(self) -> list[tuple[StoredFactor, Linear, Linear]]:
        return [(self._factors[0], self.B, self.P), (self._factors[1], self.C, IDENTITY)]

    def _usable_factors(self, y: Tensor) -> list[Factor]:
        found: list[Factor] = []
        for stored, A, Q in self._pairs():
            factor = stored.of(A, Q)
            precise = factor is not None and factor.a.itemsize >= y.real.itemsize
            found.append(factor if precise else grams(A, Q, y))
        if self.measures and isinstance(self.P, Operator) and (energy := column_energy(self.B)):
            found[0] = Shifted(self.P, energy)
        return found

    def _refactorise(self, *_: object) -> None:
        for stored, A, Q in self._pairs():
            stored.make(A, Q)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "BranchHull":
        super()._apply(keeping_complex(fn), recurse)
        self._refactorise()
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        legacy.drop_old_factors(self)
        self._factors = nn.ModuleList([StoredFactor(), StoredFactor()])
        self._refactorise()
