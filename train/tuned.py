"""Learn one schedule for all dictionaries, as `BranchHull.tuned` ships it."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchbh import BranchHull, dictionaries
from torchbh.operators import BlockDiagonal, Fourier, Identity, Repeated, as_matrix
from torchbh.plumbing import checks
from torchbh.synthetic.scenes import log_uniform
from torchbh.synthetic.sparse import SparseProblems, calibration_problems, sparse_problems
from train.sparse import above_floor, decibels
from train.stream import Stream
from train.task import Task


class Draw(NamedTuple):
    B: Tensor
    C: Tensor
    snapshots: int  # if not 0, B and C are those of one snapshot
    lam: float
    problems: SparseProblems


class TunedTask(Task):
    """Minimise the error of `h m^T` in decibels, on dictionaries that each batch brings.

    Args:
        slack: Learn the schedule for noise and wrong signs.
        rho: The penalty at the start.
        num_layers: The depth.
        floor: An error below this gains nothing more, so the effort goes to harder problems.
        lr: The learning rate.
        compile: Has no effect: the layers run on compiled kernels anyway.
        signs: "unknown" to learn a schedule that needs none.
        norm: "l2" to learn one for dense h and m.
        search: Values that the first `search_layers` run through in turn, and keep. The rest start
            from the last. Each has `snap`, and for `h` and `m` a list of rho_u, rho_v, weight,
            relaxation, focus and memory.
        search_layers: While the layers search for the signs their course is chaotic, and a gradient
            would only teach them to settle early, on a wrong pair.
    """

    net: BranchHull

    def __init__(
        self,
        slack: bool = False,
        rho: float = 1.0,
        num_layers: int = 60,
        floor: float = 1e-4,
        lr: float = 0.02,
        *,
        compile: bool = False,
        signs: str = "known",
        norm: str = "l1",
        search: list[dict[str, Any]] | None = None,
        search_layers: int = 0,
    ) -> None:
        super().__init__(compile)
        self.save_hyperparameters(ignore="compile")
        self.lr, self.floor = lr, floor
        one, lam = torch.ones(1, 1), 0.5 if slack else None
        self.net = BranchHull(
            one,
            one,
            None,
            lam,
            rho,
            num_layers,
            True,
            per_split=True,
            tighten=True,
            signs=signs,
            norm=norm,
        )
        if search is not None:
            _hold(self.net, search, search_layers)

    def parameter_groups(self) -> list[dict[str, Any]]:
        return [{"params": list(self.net.parameters()), "lr": self.lr}]

    def training_step(self, batch: Draw) -> Tensor:
        errors = self._errors(batch)
        self.log("train_db", errors.mean(), prog_bar=True, batch_size=len(errors))
        return above_floor(errors.mean(), self.floor)

    def validation_step(self, batch: Draw, _: int) -> None:
        errors = self._errors(batch)
        scores = {"val_db": errors.mean(), "val_recovered": (errors < -40).float().mean()}
        self.log_dict(scores, prog_bar=True, sync_dist=True, batch_size=len(errors))

    def _errors(self, batch: Draw) -> Tensor:
        B, C, count = batch[:3]
        maps = (Repeated(Identity(len(B)), count), BlockDiagonal(C, count)) if count else (B, C)
        net = self.net.with_dictionaries(*maps)
        net.schedule, net.lam = self.net.schedule, self.net.lam and batch.lam
        t = batch.problems.t if net.signs == "known" else None
        return decibels(net(batch.problems.y, t), batch.problems, self.floor)


@torch.no_grad()
def _hold(net: Any, search: list[dict[str, Any]], count: int) -> None:
    values = torch.tensor([[one["h"], one["m"]] for one in search])
    snap = torch.tensor([[one["snap"]] for one in search])
    focus, memory = values[..., 4], values[..., 5]
    place = (torch.arange(net.num_layers) / max(1, count)).clamp(max=1) * (len(search) - 1)
    shares = (1 - (place[:, None] - torch.arange(len(search))).abs()).relu()
    net.schedule.splits[:] = torch.tensordot(shares, values[..., :4].log(), 1)
    net.schedule.tightening[:] = shares @ torch.cat([snap.logit(), focus.log(), memory.logit()], -1)
    for table in net.schedule.parameters():
        table.register_hook(lambda grad: torch.cat([torch.zeros_like(grad[:count]), grad[count:]]))


class TunedData(Stream):
    """Problems near the limit of recovery, on new dictionaries in every batch.

    Args:
        difficulty: The range of `L / ((S1 + S2) log(e N / S))`. The convex program needs about 1.3.
            For subspaces it is that of `L / (K + N)`.
        noise: The most noise on y, relative to each entry. Up to half as much is added as well.
        flipped: The largest share of y whose sign is flipped.
        lam: The range of the price of slack, for unit columns.
        kind: "sparse", "subspaces", or "snapshots" under one gain of any sign.
        complex_share: The share of batches that are complex.
    """

    def __init__(
        self,
        difficulty: tuple[float, float] = (0.75, 1.8),
        noise: float = 0.0,
        flipped: float = 0.0,
        lam: tuple[float, float] = (0.4, 1.2),
        *,
        kind: str = "sparse",
        complex_share: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.options = difficulty, noise, flipped, lam
        checks.choice("kind", kind, ("sparse", "subspaces", "snapshots"))
        self.kind, self.complex_share = kind, complex_share

    def drawer(self, *, training: bool) -> Callable[[int], Draw]:
        if self.kind == "sparse":
            return functools.partial(_draw, self.batch_size, self.complex_share, *self.options)
        draw = _subspaces if self.kind == "subspaces" else _snapshots
        return functools.partial(draw, self.batch_size, self.complex_share, self.options[0])


def _dtype(complex_share: float, seed: int) -> torch.dtype:
    is_complex = np.random.default_rng([seed, 5]).random() < complex_share
    return torch.complex64 if is_complex else torch.float32


def _subspaces(
    count: int, complex_share: float, difficulty: tuple[float, float], seed: int
) -> Draw:
    """A short filter's spectrum, or any subspace, times a random code. Real signs tell half as
    much as phases, so real problems get more measurements."""
    rng, dtype = np.random.default_rng([seed, 6]), _dtype(complex_share, seed)
    K, N = (int(log_uniform(rng, 15, 70)) for _ in "BC")
    L = int(log_uniform(rng, *difficulty) * (K + N) * (1 if dtype.is_complex else 1.5))
    B, C = (dictionaries.gaussian(L, n, seed=int(rng.integers(2**62)), dtype=dtype) for n in (K, N))
    if dtype.is_complex and rng.random() < 0.6:
        B = as_matrix(Fourier(L, K), C)
    problems = sparse_problems(B, C, count, sparsity=None, values="gaussian", seed=seed)
    return Draw(B, C, 0, 0.0, problems)


def _snapshots(
    count: int, complex_share: float, difficulty: tuple[float, float], seed: int
) -> Draw:
    rng, dtype = np.random.default_rng([seed, 7]), _dtype(complex_share, seed)
    sensors, snapshots = int(log_uniform(rng, 32, 80)), int(log_uniform(rng, 6, 20))
    N, S = int(sensors * rng.uniform(1, 2.2)), 1
    while (S + 1) * math.log(math.e * N / (S + 1)) * log_uniform(rng, *difficulty) < sensors:
        S += 1
    C = dictionaries.gaussian(sensors, N, seed=int(rng.integers(2**62)), dtype=dtype)
    options: dict[str, Any] = {"spread": rng.uniform(0.05, 0.4), "signs": "unknown", "seed": seed}
    problems = calibration_problems(C, count, snapshots=snapshots, sparsity=S, **options)
    return Draw(torch.eye(sensors), C, snapshots, 0.0, problems)


def _draw(
    count: int,
    complex_share: float,
    difficulty: tuple[float, float],
    noise: float,
    flipped: float,
    lam: tuple[float, float],
    seed: int,
) -> Draw:
    rng = np.random.default_rng([seed, 4])
    N = int(log_uniform(rng, 40, 260))
    S = max(2, round(N * log_uniform(rng, 0.03, 0.08)))
    L = 8 * math.ceil(log_uniform(rng, *difficulty) * 2 * S * math.log(math.e * N / S) / 8)
    B, C = (_dictionary(rng, L, max(S + 2, int(N * log_uniform(rng, 0.75, 1.3)))) for _ in "BC")
    if _dtype(complex_share, seed).is_complex:
        B, C = ((A + 1j * _dictionary(rng, *A.shape)) / math.sqrt(2) for A in (B, C))
    parts = [
        sparse_problems(
            B,
            C,
            math.ceil(count / 6),
            sparsity=max(1, S + int(rng.integers(-1, 2))),
            values=rng.choice(["signs", "gaussian"]),
            noise=noise * rng.choice([0, 0.1, 0.4, 0.6, 1]),
            flipped=flipped * rng.choice([0, 0, 0.3, 0.8, 1]),
            seed=int(rng.integers(2**62)),
        )
        for _ in range(6)
    ]
    problems = SparseProblems(*(torch.cat(v)[:count] for v in zip(*parts, strict=True)))
    price = float(log_uniform(rng, *lam))
    if noise:  # a sensor adds noise of its own, whatever the size of the entry
        level = noise * rng.choice([0, 0, 0.02, 0.1, 0.5], (count, 1))
        added = torch.from_numpy(level * rng.standard_normal((count, L))).float()
        problems = problems._replace(y=problems.y + added * problems.y.std(-1, keepdim=True))
    return Draw(B, C, 0, price, problems)


def _dictionary(rng: Generator, L: int, columns: int) -> Tensor:
    """Gaussian, or signs, or rows of the cosine or of a wavelet basis, with unit columns."""
    seed, kind = int(rng.integers(2**62)), rng.random()
    A = dictionaries.gaussian(L, columns, seed=seed)
    if kind < 0.1:
        return A.sign() / math.sqrt(L)
    if kind < 0.25:
        size = max(L, columns)
        A = dictionaries.dct(size, columns, select="random", seed=seed)[rng.permutation(size)[:L]]
        return A * math.sqrt(size / L)
    if kind < 0.28:  # among Gaussian columns, or too many entries of the product would be zero
        coarse = dictionaries.wavelet(L, min(L // 2, columns // 2), name="db4")
        A[:, : coarse.shape[1]] = coarse
    return A
