"""`BranchHull`: ADMM iterations as the layers of a module."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchbh.admm import inputs
from torchbh.admm.linear import IDENTITY, Eigenbasis, Grams, column_length, grams
from torchbh.admm.projection import METHODS
from torchbh.admm.schedule import Layer, Schedule, paper_settings, unroll
from torchbh.admm.step import NORMS, Program, State, objective
from torchbh.admm.stored import StoredFactor
from torchbh.exact.solver import MAX_ITER, refuse_transforms, solve_factorised
from torchbh.operators import Linear, Operator, SparseMatrix, is_identity
from torchbh.operators.matrices import Array, Matrix
from torchbh.plumbing import checks, legacy, weights
from torchbh.plumbing.devices import no_autocast
from torchbh.solution import Solution, Status


class BranchHull(legacy.Unpickled, nn.Module):
    """A network of `num_layers` ADMM iterations on the program that `torchbh.solve` solves.

    y is scaled to a mean magnitude of 1 inside, so `rho` and learned weights suit any scale of y.

    Args:
        B, C, P, lam, norm: As in `torchbh.solve`. A dictionary given as an `nn.Parameter` trains.
        rho: The ADMM penalty.
        num_layers: The number of iterations.
        learnable: Learn rho and lam for each layer, starting from the given values.
        projection: "newton" or "companion".
        per_split: Also learn each split's own penalty, weight and relaxation.
        tighten: Also learn to leave the convex program for the hyperbolas themselves. This
            recovers more, and nothing about it is certified.
        rescale: Run as if the columns of B, C and P had a mean square length of 1, so that `rho`
            and learned weights suit any scale of them. None means: if `tighten`.
        checkpoint: Recompute each layer in the backward pass, to save memory.

    Example:
        >>> net = BranchHull(torch.eye(2), torch.eye(2), num_layers=100)
        >>> net(torch.tensor([4.0, -9.0])).x.round(decimals=2)
        tensor([ 2., -3.])
    """

    B: Linear
    C: Linear
    P: Linear
    _factors: Any  # of h and of m
    _compiled_step: Callable[..., State] | None = None  # for training on ever new shapes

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
    ) -> None:
        super().__init__()
        checks.choice("projection", projection, METHODS)
        checks.choice("norm", norm, NORMS)
        if (per_split or tighten) and not learnable:
            raise ValueError(f"{'per_split' if per_split else 'tighten'} needs learnable=True")
        self.lam = None if lam is None else checks.positive("lam", lam)
        self.rho = checks.positive("rho", rho)
        self.num_layers = checks.count("num_layers", num_layers)
        self.projection, self.norm, self.checkpoint = projection, norm, checkpoint
        self.rescale, self._normalise = bool(tighten if rescale is None else rescale), True

        maps = inputs.dictionaries(B, C, P)
        like = next(iter(inputs.stored(*maps).values()), None)
        for name, A, given in zip("BCP", maps, (B, C, P), strict=True):
            if isinstance(A, SparseMatrix) and isinstance(given, nn.Parameter):
                A.values = nn.Parameter(A.values.detach(), given.requires_grad)
            if isinstance(A, Operator):
                setattr(self, name, A if like is None else A.to(like.device))
            elif isinstance(A, nn.Parameter):
                setattr(self, name, A)
            else:  # a copy, or load_state_dict would write into the caller's tensor
                self.register_buffer(name, A.clone(memory_format=torch.contiguous_format))
        self.schedule = None
        if learnable:
            with torch.device("cpu") if like is not None else torch.get_default_device():
                self.schedule = Schedule(
                    num_layers, slack=lam is not None, per_split=per_split, tighten=tighten
                )
            if like is not None:
                self.schedule.to(like)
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
    def tuned(cls, B: Matrix, C: Matrix, lam: float | None = None) -> "BranchHull":
        """A tightened network with a shipped schedule, which needs no training but may have it.

        Without `lam` it suits clean data. With it, noise and wrong signs: start at 0.5 over the
        length of C's columns.
        """
        name = "tuned.pt" if lam is None else "tuned-slack.pt"
        net = cls.pretrained(weights.shipped(name)).with_dictionaries(B, C)
        net.lam = None if lam is None else checks.positive("lam", lam)
        return net

    def with_dictionaries(self, B: Matrix, C: Matrix, P: Matrix | None = None) -> "BranchHull":
        """A network with this one's options and a copy of its schedule, on other dictionaries."""
        state = {} if self.schedule is None else self.schedule.state_dict()
        net = self._build((B, C, P), len(state.get("log_rho", ())), **self._config())
        net.checkpoint = self.checkpoint
        if net.schedule is not None and not net.schedule.log_rho.is_meta:
            net.schedule.load_state_dict(state)
        return net

    @classmethod
    def pretrained(cls, path: weights.PathLike) -> "BranchHull":
        """The network in a weights file, with its dictionaries."""

        def build(state: dict[str, Tensor], **config: Any) -> "BranchHull":
            maps = state["B"], state["C"], state.get("P")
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
        return weights.pack("BranchHull", self._config(), self)

    def _config(self) -> dict[str, Any]:
        names = ("lam", "rho", "num_layers", "projection", "norm", "rescale")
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

    def forward(self, y: Array, t: Array | None = None, *, mask: Array | None = None) -> Solution:
        """Run every layer on y, t and the mask, all (..., L). Nothing is certified: see `solve`."""
        maps = self.B, self.C, self.P
        dtype = next((A.dtype for A in inputs.stored(*maps).values()), torch.get_default_dtype())
        y, t = inputs.measurements(y, t, mask, maps, integers_as=dtype)
        depth = checks.count("num_layers", self.num_layers)

        with no_autocast(y):
            B, C, P = (column_length(A, y) if self.rescale else 1.0 for A in maps)
            size = torch.ones_like(y[..., :1])
            size = inputs.magnitude(y, mask) * (P / (B * C)) if self._normalise else size
            unit = size.sqrt()
            lam = self.lam if self.lam is None or self.norm == "l1" else self.lam / unit
            base = paper_settings(self.rho, None if lam is None else lam * C)
            layers = [Layer(base)] * depth
            if self.schedule is not None:
                layers = self.schedule(base, y, depth)
            if self.rescale:
                layers = [layer.for_lengths(B / P, C) for layer in layers]
            program = Program.of(
                *(y / size, t, maps, self._usable_factors(y)),
                slack=self.lam is not None,
                norm=self.norm,
                projection=self.projection,
            )
            h, m, *slack = unroll(
                program,
                program.start_at(),
                layers,
                checkpointed=self.checkpoint,
                compiled=self._compiled_step,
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
            iterations=torch.full_like(value, depth, dtype=torch.long),
            status=torch.where(value.isfinite(), Status.MAX_ITER.value, Status.NOT_FINITE.value),
            duals=tuple(v.detach() for v in (t * h.alpha, t * y.sign() * m.alpha, -h.beta)),
        )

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
        maps = self.B, self.C, self.P
        refuse_transforms(y, t, mask, *maps)
        h, m = (stored.of(A, Q, may_wait=True) for stored, A, Q in self._pairs())
        return solve_factorised(
            y,
            t,
            maps,
            (h, m),
            self.lam,
            tol,
            max_iter,
            mask=mask,
            norm=self.norm,
            projection=self.projection,
            warm_start=warm_start,
            progress=progress,
            compile_step=compile,
            engine=engine,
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
        super()._apply(fn, recurse)
        self._refactorise()
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        legacy.drop_old_factors(self)
        self._factors = nn.ModuleList([StoredFactor(), StoredFactor()])
        self._refactorise()
