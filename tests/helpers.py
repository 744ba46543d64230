import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.reference import cone_solve
from torchbh import ConvergenceWarning, recover
from torchbh.dictionaries import gaussian
from torchbh.jobs import record
from torchbh.operators import DCT2, Differences, Identity, Operator
from torchbh.synthetic import sparse_problems

ROOT = Path(__file__).parent.parent
HARD = ROOT / "tests" / "hard"  # small inputs, each of a kind that is easy to get wrong


def first_quick(values, count=1):
    """For `parametrize`: the others are left to the slow tests."""
    values = list(values)
    return [*values[:count], *(pytest.param(v, marks=pytest.mark.slow) for v in values[count:])]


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


def assert_optimal(solution, y, B, C, t, rtol=1e-6, **options):
    assert solution.converged.all()
    assert_feasible(solution, y, t)
    for i in range(len(y)):
        reference = cone_solve(y[i], B, C, t[i], **options)
        assert solution.objective[i].item() == pytest.approx(reference.objective, rel=rtol)


def python(*arguments, cwd=ROOT):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=300)


def files(folder):
    """All but the record of a run."""
    paths = (p for p in folder.rglob("*") if p.is_file() and p.name != record.NAME)
    return {str(p.relative_to(folder)): p.read_bytes() for p in paths}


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


class Blur(Operator):
    """A circular convolution, held as its complex spectrum."""

    def __init__(self, kernel):
        super().__init__(len(kernel), len(kernel))
        self.register_buffer("spectrum", torch.fft.rfft(kernel))

    def forward(self, z):
        return torch.fft.irfft(torch.fft.rfft(z) * self.spectrum, self.shape[0])

    def adjoint(self, u):
        return torch.fft.irfft(torch.fft.rfft(u) * self.spectrum.conj(), self.shape[0])


def picture_program(height, width, count=2, mass=0.1, device="cpu"):
    """y, B, C and P of total variation on noisy blocks under a gradient."""
    y = torch.from_numpy(shaded(height, width, 1)).flatten()
    y = (y * (1 + 0.05 * torch.randn(count, len(y)))).to(device)
    C = DCT2(height, width, atoms=(min(3, height), 3))
    return y, Identity(height * width), C, Differences(height, width, mass=mass)


def quietly(*arguments, **options):
    """`recover`, where some problems may not be trusted."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return recover(*arguments, **options)
