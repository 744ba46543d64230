import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

from torchbh.dictionaries import gaussian
from torchbh.operators import Operator
from torchbh.synthetic import sparse_problems

ROOT = Path(__file__).parent.parent


def problems(L=60, K=40, N=50, count=4, sparsity=3, dtype=torch.float64, device="cpu", **options):
    B = gaussian(L, K, seed=0, dtype=dtype).to(device)
    C = gaussian(L, N, seed=1, dtype=dtype).to(device)
    return B, C, sparse_problems(B, C, count, sparsity=sparsity, **options)


def distance(solution, truth):
    return torch.cat([solution.h - truth.h, solution.m - truth.m], -1).norm(dim=-1)


def assert_feasible(solution, y, t, tol=1e-11):
    assert (
        y.sign() * (solution.x + solution.xi) * solution.w >= y.abs() - tol * y.abs().max()
    ).all()
    assert (t * solution.w >= -1e-8 * solution.w.abs().max()).all()


def python(*arguments, cwd=ROOT):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=300)


def shaded(height=60, width=90, channels=3):
    """Coloured blocks under a gradient, (H, W, channels), between 0 and 1."""
    scene = np.full((height, width, channels), 0.7)
    scene[height // 5 : height // 2, width // 6 : width // 3] = np.linspace(0.2, 0.4, channels)
    scene[height // 2 :, width // 2 : 3 * width // 4] = np.linspace(0.5, 0.3, channels)
    return scene * np.linspace(0.45, 1, width)[:, None] * np.linspace(1, 0.8, height)[:, None, None]


class Hidden(Operator):
    """A matrix that the solver can reach only through its action."""

    def __init__(self, matrix):
        super().__init__(*matrix.shape)
        self.register_buffer("matrix", matrix)

    def forward(self, z):
        return z @ self.matrix.T

    def adjoint(self, u):
        return u @ self.matrix
