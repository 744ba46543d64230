"""Sinograms that the stated spread does not describe."""

import pytest
import torch

from benchmarks.signals import as_snapshots
from tests.helpers import quietly
from torchbh.priors import Dense, Sparse
from torchbh.synthetic import recovery_error

F64 = torch.float64
ACROSS, ANGLES = torch.linspace(-1, 1, 128, dtype=F64), torch.linspace(0, 3, 60)[:, None]
BUMP = 1 - 0.5 * (-20 * (ACROSS - 0.5 * ANGLES.cos()) ** 2).exp()
PRIORS = Dense(0.01, centre=1.0), Sparse()


def observed(gains, x=BUMP, noise=0.002):
    return as_snapshots(gains * x * (1 + noise * torch.randn_like(x)))


def test_weak_columns_are_found_and_dead_ones_marked():
    gains = 1 + 0.01 * torch.randn(128, dtype=F64)
    gains[[30, 70, 100]] *= torch.tensor([0.5, 0.8, 0])
    fit = quietly(**observed(gains), priors=PRIORS)
    assert (fit.h - gains)[gains > 0].abs().max() < 0.04
    assert fit.undetermined_h.equal(gains == 0) and fit.outliers.equal((gains == 0).tile(60))


def test_a_step_between_modules_contradicts_the_spread():
    gains = 1 + 0.01 * torch.randn(128, dtype=F64) + 0.08 * (ACROSS > 0)
    assert not quietly(**observed(gains), priors=PRIORS).trusted


@pytest.mark.parametrize(("slow", "noise"), [(0.06 * (3 * ACROSS).cos(), 0.002), (0, 0.04)])
def test_the_error_comes_from_the_data(slow, noise):
    gains = 1 + 0.01 * torch.randn(128, dtype=F64) + slow
    given = observed(gains, noise=noise)
    fit = quietly(**given, priors=PRIORS)
    error = recovery_error(fit.h, fit.m, gains, given["C"].adjoint(BUMP.flatten()))
    assert fit.trusted and fit.error / 3 < error < 3 * fit.error


def test_a_tube_on_the_axis_is_not_trusted_as_gains():
    wall = sum(k * (r * r - ACROSS**2).relu().sqrt() for r, k in ((0.7, 2), (0.66, -2)))
    gains = 1 + 0.005 * torch.randn(128, dtype=F64)
    assert not quietly(**observed(gains, BUMP * (-wall).exp()), priors=PRIORS).trusted
