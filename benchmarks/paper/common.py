"""What the experiments share."""

import argparse
import warnings
from pathlib import Path

import torch
from torch import Tensor

import torchbh
from torchbh.synthetic.sparse import SparseProblems, sparse_problems

SUCCESS = 1e-10


def parser(description: str | None) -> argparse.ArgumentParser:
    # Unsolved problems are failures here, and are counted as such.
    warnings.simplefilter("ignore", torchbh.ConvergenceWarning)
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--quick", action="store_true", help="a small version, in seconds")
    result.add_argument("--output", type=_folder, default="results", help="a folder")
    result.add_argument("--device", default="cpu")
    return result


def fresh_problems(
    L: int, N: int, S: int, trials: int, device: str
) -> tuple[Tensor, Tensor, SparseProblems]:
    """The paper's random problem, with new dictionaries for every trial."""
    seed = 1_000_000 * S + 1000 * L + N
    generator = torch.Generator().manual_seed(seed)
    B, C = (
        torch.randn(2, trials, L, N, generator=generator, dtype=torch.float64).to(device) / L**0.5
    )
    return B, C, sparse_problems(B, C, trials, sparsity=S, seed=seed)


def successes(B: Tensor, C: Tensor, truth: SparseProblems, norm: str = "l1") -> int:
    """With entries of -1 and 1, the true pair is balanced in either norm."""
    solution = torchbh.solve(truth.y, B, C, truth.t, norm=norm)
    error = torch.cat([solution.h - truth.h, solution.m - truth.m], -1).norm(dim=-1)
    return int((error < SUCCESS).sum())


def _folder(name: str) -> Path:
    Path(name).mkdir(parents=True, exist_ok=True)
    return Path(name)
