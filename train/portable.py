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
from torchbh.admm.step import step
from torchbh.synthetic.scenes import log_uniform
from torchbh.synthetic.sparse import SparseProblems, sparse_problems
from train.sparse import above_floor, decibels
from train.stream import Stream
from train.task import Task, compiled


class Draw(NamedTuple):
    B: Tensor
    C: Tensor
    lam: float
    problems: SparseProblems


class PortableTask(Task):
    """Minimise the error of `h m^T` in decibels, on dictionaries that each batch brings.

    Args:
        slack: Learn the schedule for noise and wrong signs.
        rho: The penalty at the start.
        num_layers: The depth.
        floor: An error below this gains nothing more, so the effort goes to harder problems.
        lr: The learning rate.
        compile: Compile one layer for all shapes, since no two batches have the same.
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
    ) -> None:
        super().__init__(compile)
        self.save_hyperparameters(ignore="compile")
        self.lr, self.floor = lr, floor
        one, lam = torch.ones(1, 1), 0.5 if slack else None
        self.net = BranchHull(
            one, one, None, lam, rho, num_layers, True, per_split=True, tighten=True
        )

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
        net = self.net.with_dictionaries(batch.B, batch.C)
        net.schedule, net.lam = self.net.schedule, self.net.lam and batch.lam
        if self.compiled and self.training:
            net._compiled_step = compiled(step, dynamic=True)
        return decibels(net(batch.problems.y, batch.problems.t), batch.problems, self.floor)


class PortableData(Stream):
    """Sparse problems near the limit of recovery, on new dictionaries in every batch.

    Args:
        difficulty: The range of `L / ((S1 + S2) log(e N / S))`. The convex program needs about 1.3.
        noise: The most noise on y, relative to each entry. Up to half as much is added as well.
        flipped: The largest share of y whose sign is flipped.
        lam: The range of the price of slack, for unit columns.
    """

    def __init__(
        self,
        difficulty: tuple[float, float] = (0.75, 1.8),
        noise: float = 0.0,
        flipped: float = 0.0,
        lam: tuple[float, float] = (0.4, 1.2),
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.options = difficulty, noise, flipped, lam

    def drawer(self, *, training: bool) -> Callable[[int], Draw]:
        return functools.partial(_draw, self.batch_size, *self.options)


def _draw(
    count: int,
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
    return Draw(B, C, price, problems)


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
