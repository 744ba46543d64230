"""Learn the layers of `BranchHull` on sparse problems."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchbh import BranchHull, Solution
from torchbh.dictionaries import gaussian
from torchbh.files.problems import read_dictionaries
from torchbh.synthetic.sparse import SparseProblems, recovery_error, sparse_problems
from train.stream import Stream
from train.task import Task

FLOOR = 1e-5  # near float32's own


class SparseTask(Task):
    """Minimise the error of `h m^T` in decibels.

    Args:
        L: The number of rows of the Gaussian dictionaries.
        K: The width of B.
        N: The width of C.
        dictionaries: An .npz or .mat file with B, C and optionally P, to use instead.
        lam: The price of slack at the start; null for no slack.
        rho: The penalty at the start.
        num_layers: The depth.
        per_split: Learn more than rho and lam; see `BranchHull`.
        checkpoint: Recompute layers in the backward pass, to save memory.
        lr: The learning rate.
        tighten: Learn to leave the convex program; see `BranchHull`.
        rescale: Suit any scale of the dictionaries; null means: if `tighten`.
        compile: Has no effect: the layers run on compiled kernels anyway.
    """

    net: BranchHull

    def __init__(
        self,
        L: int = 100,
        K: int = 100,
        N: int = 100,
        dictionaries: str | None = None,
        lam: float | None = None,
        rho: float = 1.0,
        num_layers: int = 20,
        per_split: bool = True,
        checkpoint: bool = False,
        lr: float = 0.02,
        *,
        tighten: bool = False,
        rescale: bool | None = None,
        compile: bool = False,
    ) -> None:
        super().__init__(compile)
        self.save_hyperparameters(ignore="compile")
        self.lr = lr
        if dictionaries is None:
            maps = {"B": gaussian(L, K, seed=0), "C": gaussian(L, N, seed=1)}
        else:
            maps = {name: A.float() for name, A in read_dictionaries(Path(dictionaries)).items()}
        self.net = BranchHull(
            maps["B"],
            maps["C"],
            maps.get("P"),
            lam,
            rho,
            num_layers,
            learnable=True,
            per_split=per_split,
            tighten=tighten,
            rescale=rescale,
            checkpoint=checkpoint,
        )

    def parameter_groups(self) -> list[dict[str, Any]]:
        return [{"params": list(self.net.parameters()), "lr": self.lr}]

    def loss(self, batch: SparseProblems) -> Tensor:
        return decibels(self.net(batch.y, batch.t), batch).mean()

    def training_step(self, batch: SparseProblems) -> Tensor:
        loss = self.loss(batch)
        self.log("train_db", loss, prog_bar=True, batch_size=len(batch.y))
        return above_floor(loss)

    def validation_step(self, batch: SparseProblems, index: int) -> None:
        solution = self.net(batch.y, batch.t)
        median = decibels(solution, batch).median()
        self.log("val_db", median, prog_bar=True, sync_dist=True, batch_size=len(batch.y))
        if index == 0 and self.trainer.is_global_zero:
            figure = Figure(figsize=(8, 4), layout="constrained")
            for axes, name in zip(figure.subplots(2), "hm", strict=True):
                true, found = (getattr(v, name)[0].float().cpu() for v in (batch, solution))
                axes.plot(true, "o", fillstyle="none", label="true")
                axes.plot(found, ".", label="recovered")
                axes.set_ylabel(name)
            figure.axes[0].legend()
            figure.savefig(self.preview_path())


class SparseData(Stream):
    """Sparse problems on the dictionaries of the network being trained.

    Args:
        sparsity: Non-zero entries in each of h and m.
        noise: The relative noise on y.
        flipped: The share of y whose sign is flipped.
    """

    def __init__(
        self, sparsity: int = 5, noise: float = 0.0, flipped: float = 0.0, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.options = {"sparsity": sparsity, "noise": noise, "flipped": flipped}

    def drawer(self, *, training: bool) -> Callable[[int], SparseProblems]:
        assert self.trainer is not None
        net: Any = self.trainer.lightning_module.net
        B, C = net.B.cpu().float(), net.C.cpu().float()
        return functools.partial(_draw, B, C, self.batch_size, self.options)


def _draw(B: Tensor, C: Tensor, count: int, options: dict[str, Any], seed: int) -> SparseProblems:
    return sparse_problems(B, C, count, values="gaussian", seed=seed, **options)


def decibels(solution: Solution, truth: SparseProblems, floor: float = FLOOR) -> Tensor:
    """The floor stops solved examples from leading the gradient."""
    return 20 * torch.log10(recovery_error(solution.h, solution.m, truth.h, truth.m) + floor)


def above_floor(loss: Tensor, floor: float = FLOOR) -> Tensor:
    """Positive, because Lightning's learning-rate finder takes a negative loss for divergence."""
    return loss - 20 * math.log10(floor)
