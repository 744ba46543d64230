"""`BranchHull`: ADMM iterations as the layers of a module."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchbh.admm import guess, shipped
from torchbh.admm.hull import METHODS
from torchbh.admm.layers import Layers, unroll
from torchbh.admm.projection import phase
from torchbh.admm.schedule import Schedule, for_lengths, paper_settings
from torchbh.admm.step import Program, Setting, objective
from torchbh.admm.stored import StoredFactor
from torchbh.exact.solver import MAX_ITER, NOT_CONVEX, refuse_transforms, solve_factorised
from torchbh.kernels import CHOICES
from torchbh.operators import Linear, Operator, SparseMatrix, is_identity
from torchbh.operators.matrices import Array, Matrix
from torchbh.plumbing import checks, legacy, weights
from torchbh.plumbing.devices import keeping_complex, no_autocast
from torchbh.priors import Learned
from torchbh.problem import checking, inputs, storing, terms
from torchbh.problem.factors import IDENTITY, Eigenbasis, Grams, column_length, grams
from torchbh.problem.scales import Scales
from torchbh.problem.terms import Priors, Term
from torchbh.solution import Solution, Status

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
            and learned weights suit any scale of them. None means: if `tighten`.
        checkpoint: Recompute each layer in the backward pass, to save memory.
        signs: "known", or "unknown" to let each layer choose them. That also takes complex values,
            and is not convex. t is then a first guess, and without one the network makes its own.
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
        self.rescale, self._normalise = bool(tighten if rescale is None else rescale), True
        self.signs, self.kernels = signs, kernels

        maps = inputs.dictionaries(B, C, P)
        held = next(iter(inputs.stored(*maps).values()), None)
        for name, A, given in zip("BCP", maps, (B, C, P), strict=True):
            if isinstance(A, SparseMatrix) and isinstance(given, nn.Parameter):
                A.values = nn.Parameter(A.values.detach(), given.requires_grad)
            if isinstance(A, Operator):
                setattr(self, name, A if held is None else A.to(held.device))
            elif isinstance(A, nn.Parameter):
                setattr(self, name, A)
            else:  # a copy, or load_state_dict would write into the caller's tensor
                self.register_buffer(name, A.clone(memory_format=torch.contiguous_format))
        held = held if held is None else held.real
        pair = checking.checked(priors, norm, maps)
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
        dense = _degrees(checking.checked(priors, "l1", maps)) == (2, 2)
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
        """A network with this one's options, and copies of its schedule and priors, on other
        dictionaries."""
        return self._rebuilt((B, C, P), copy.deepcopy(self.priors))

    def _rebuilt(self, maps: tuple[Any, ...], priors: Priors | None) -> "BranchHull":
        state = {} if self.schedule is None else self.schedule.state_dict()
        config: dict[str, Any] = (
            self._config() | {"priors": priors} | ({} if priors is None else {"norm": "l1"})
        )
        net = self._build(maps, len(state.get("log_rho", ())), **config)
        net.checkpoint, net.kernels = self.checkpoint, self.kernels
        if net.schedule is not None and not net.schedule.log_rho.is_meta:
            net.schedule.load_state_dict(net.schedule.state_dict() | state)
        return net

    @classmethod
    def pretrained(cls, path: weights.PathLike) -> "BranchHull":
        """The network in a weights file, with its dictionaries."""

        def build(state: dict[str, Tensor], **config: Any) -> "BranchHull":
            maps = state["B"], state["C"], state.get("P")
            if described := config.get("priors"):
                config["priors"] = [
                    storing.rebuilt(v, state, f"priors.{i}.") for i, v in enumerate(described)
                ]
            return cls._build(maps, len(state.get("schedule.log_rho", ())), **config)

        return weights.load(path, "BranchHull", build)

    def save(self, path: weights.PathLike) -> None:
        """Write a weights file for `pretrained`. It holds the dictionaries, which must be dense."""
        weights.write(path, self.packed())

    def packed(self) -> dict[str, Any]:
        """The contents of its weights file."""
        dense = isinstance(self.B, Tensor) and isinstance(self.C, Tensor)
        if not (dense and (isinstance(self.P, Tensor) or is_identity(self.P))):
            raise TypeError("a weights file holds dense matrices only; save state_dict() instead")
        priors = (
            {} if self.priors is None else {"priors": list(map(storing.described, self.priors))}
        )
        return weights.pack("BranchHull", self._config() | priors, self)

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
        cls, maps: tuple[Any, ...], learned: int, *, num_layers: int, normalise: bool, **config: Any
    ) -> "BranchHull":
        """The reverse of `_config`, with a schedule of `learned` layers."""
        net = cls(*maps, num_layers=learned or num_layers, **config)  # type: ignore[misc]
        net.num_layers, net._normalise = num_layers, normalise
        return net

    def forward(
        self,
        y: Array,
        t: Array | None = None,
        *,
        mask: Array | None = None,
        tol: float | None = None,
        max_iter: int = MAX_ITER,
    ) -> Solution:
        """Run every layer on y, t and the mask, all (..., L). That certifies nothing.

        With `tol`, a convex network with fixed parameters repeats its layer in float64 instead,
        until the gap is within `tol` or `max_iter` layers have run. The result and its gradients
        are then as `solve` gives them.
        """
        maps = self.B, self.C, self.P
        dtype = next((A.dtype for A in inputs.stored(*maps).values()), torch.get_default_dtype())
        if isinstance(t, str):
            raise TypeError(f"t must hold signs, got {t!r}; build the network with signs='unknown'")
        y, signs = inputs.measurements(y, t, mask, maps, integers_as=dtype)
        if y.is_complex() and self.signs == "known":
            raise TypeError("complex values need a network that is built with signs='unknown'")
        depth, priors = checks.count("num_layers", self.num_layers), self._priors()
        if tol is not None:
            penalties = self._fixed_penalties(y.detach(), mask)
            return self._solved(
                y, t, tol, max_iter, mask=mask, engine="tensor", penalties=penalties
            )
        if max_iter != MAX_ITER:
            raise ValueError("max_iter needs tol; for a fixed depth, set num_layers")

        with no_autocast(y):
            size, scales, base = self._scaled(y, mask)
            layers = (Layers.fixed if self.schedule is None else self.schedule)(base, y, depth)
            if self.signs == "unknown":
                signs = phase(signs, 1.0) if t is not None else self._first_signs(y / size)
            program = Program.of(
                *(y / size, signs, maps, self._usable_factors(y)),
                slack=self.lam is not None,
                terms=self._terms(scales, y),
                known=self.signs == "known",
                projection=self.projection,
            )
            h, m, *slack = state = unroll(
                program,
                program.start_at(),
                layers,
                checkpointed=self.checkpoint,
                option=self.kernels,
            )
            with torch.no_grad():
                alpha_w, alpha_x, g = layers.duals(state)
                duals = signs * alpha_w, program.branches.st * alpha_x, g
            xi = slack[0].z * scales.m if slack else torch.zeros_like(y)
            of_h, of_m = h.z * scales.h, m.z * scales.m
            Ph = of_h if is_identity(self.P) else h.Qz * scales.h
            value = objective([Term(v) for v in priors], Ph, of_m, xi, self.lam)
        return Solution(
            h=of_h,
            m=of_m,
            w=h.Az * scales.h,
            x=m.Az * scales.m,
            xi=xi,
            objective=value,
            gap=torch.full_like(value, torch.inf),
            iterations=torch.full_like(value, depth, dtype=torch.long),
            status=torch.where(value.isfinite(), Status.MAX_ITER.value, Status.NOT_FINITE.value),
            duals=tuple(v.detach() for v in duals),
        )

    def _scaled(self, y: Tensor, mask: Array | None) -> tuple[Tensor, Scales, tuple[Setting, ...]]:
        """The size of y, the units in which the layers work, and their fixed settings."""
        B, C, P = (column_length(A, y) if self.rescale else 1.0 for A in (self.B, self.C, self.P))
        priors, plain = self._priors(), not self._normalise
        size = (
            torch.ones_like(y.real[..., :1]) if plain else inputs.magnitude(y, mask) / (B / P * C)
        )
        scales = Scales.of(priors, size, y.shape[-1])
        lam: Any = self.lam
        if lam is not None and not (terms.is_standard(priors) and _degrees(priors) == (1, 1)):
            lam = lam * scales.m / scales.worth
        base = paper_settings(self.rho, None if lam is None else lam * C)
        return size, scales, for_lengths(base, B / P, C) if self.rescale else base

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
        _, (h, m, worth), base = self._scaled(y, mask)
        return [
            (worth / unit * v.rho_u / unit, worth / unit * v.rho_v / unit)
            for v, unit in zip(base, (h, m, m), strict=False)
        ]

    def _priors(self) -> Priors:
        return terms.NORMS[self.norm] if self.priors is None else (self.priors[0], self.priors[1])

    def _terms(self, scales: Scales, y: Tensor) -> tuple[Term, Term]:
        """Beside a centre, the balance of the two costs hangs on the scale of y. Layers that have
        left the convex program anyway keep the balance that they have at a magnitude of 1."""
        priors = self._priors()
        pair, tightened = scales.terms(priors), getattr(self.schedule, "tightening", None)
        if tightened is None and not any(isinstance(prior, Learned) for prior in priors):
            return pair
        worth = Scales.of(priors, torch.ones_like(scales.h), y.shape[-1]).worth
        of_h, of_m = (v._replace(worth=worth) if terms.is_centred(v.prior) else v for v in pair)
        return of_h, of_m

    def _first_signs(self, y: Tensor) -> Tensor:
        of_h, of_m = _degrees(self._priors())
        return guess.first_signs(y, self.B, self.C, (of_h == 2, of_m == 2))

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

    def _usable_factors(self, y: Tensor) -> list[Eigenbasis | Grams | None]:
        found: list[Eigenbasis | Grams | None] = []
        for stored, A, Q in self._pairs():
            factor = stored.of(A, Q)
            precise = factor is not None and factor.a.itemsize >= y.real.itemsize
            found.append(factor if precise else grams(A, Q, y))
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


def _degrees(priors: Priors) -> tuple[int, int]:
    return terms.base_of(priors[0]).degree, terms.base_of(priors[1]).degree
