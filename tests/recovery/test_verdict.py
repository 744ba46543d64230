"""Inputs on which a wrong pair fits well, and inputs on which the right one fits only roughly."""

import warnings

import numpy as np
import pytest
import pywt
import torch

from benchmarks import signals
from tests.helpers import HARD, problems, quietly
from torchbh import ConvergenceWarning, recover
from torchbh.dictionaries import dct, gaussian, wavelet
from torchbh.operators import DCT2, BlockDiagonal, Identity, Repeated
from torchbh.priors import Dense, Sparse
from torchbh.synthetic import recovery_error, smooth_gains

F64 = torch.float64


def stored(name):
    with np.load(HARD / f"problems/{name}.npz") as file:
        return [file[key] for key in "yBCt"], [torch.tensor(file[f"true_{v}"]) for v in "hm"]


def heartbeats(count, length=256):
    return signals.frames(
        np.random.default_rng(0), pywt.data.ecg().astype(float) + 56, count, length
    )


def test_products_of_cosines_have_other_factorisations():
    with pytest.warns(ConvergenceWarning, match="other factorisations.*prior.*snapshots.*train"):
        assert not recover(*stored("two-factorisations")[0]).trusted.any()


@pytest.mark.parametrize("name", ["peaks", "coloured-noise"])
def test_what_is_trusted_has_an_honest_error(name):
    """Beside the hard problems are the same pairs with a hundredth of the noise."""
    (y, B, C, t), (h, m) = stored(name)
    clean = (h.numpy() @ B.T) * (m.numpy() @ C.T)
    fit = quietly(np.stack([y, clean + (y - clean) / 100]), B, C, t)
    assert (recovery_error(fit.h, fit.m, h, m) < 3 * fit.error)[fit.trusted].all()
    assert fit.trusted[1].any()


def test_rounded_data_are_trusted():
    given, truth = stored("six-bits")
    fit = recover(*given)
    assert fit.trusted.all() and (recovery_error(fit.h, fit.m, *truth) < 3 * fit.error).all()
    for trial in signals.roundings(None, 0, 1):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fit, errors = trial.run()
        assert (fit.trusted & (errors < 0.06)).double().mean() > 0.9, trial.name


def test_one_frame_cannot_give_a_smooth_gain():
    B, C = dct(128, 4, dtype=F64), wavelet(128, name="db4", dtype=F64)
    h = smooth_gains(B, 3)
    with pytest.warns(
        ConvergenceWarning, match="another signal under another gain.*prior.*snapshots.*train"
    ):
        assert not recover(h @ B.T * heartbeats(3, 128), B, C).trusted.any()


def test_a_compressible_signal_behind_a_random_matrix_is_trusted():
    B, atoms = dct(160, 6, dtype=F64), wavelet(256, name="db4", dtype=F64)
    A, h, x = (
        gaussian(160, 256, seed=0, dtype=F64),
        smooth_gains(B, 6),
        heartbeats(6),
    )
    fit = quietly(h @ B.T * (x @ A.T), B, A @ atoms, priors=(Dense(), Sparse()))
    ratios = (recovery_error(fit.h, fit.m, h, x @ atoms) / fit.error)[fit.trusted]
    assert len(ratios) >= 5 and ratios.min() > 1 / 3 and ratios.max() < 3


def test_clipped_values_are_left_out_and_named():
    B, C, data = problems(100, values="gaussian")
    limit = data.y.abs().quantile(0.8, -1, keepdim=True)
    fit = recover(data.y.clamp(-limit, limit), B, C, data.t)
    assert fit.trusted.all() and recovery_error(fit.h, fit.m, data.h, data.m).max() < 1e-9
    assert fit.outliers.equal(data.y.abs() > limit)


def test_an_offset_does_not_pass_for_a_signal():
    C = dct(100, 100, dtype=F64)
    h, m = (
        smooth_gains(C[:, :4], 3),
        problems(N=100, count=3)[2].m,
    )
    with pytest.warns(ConvergenceWarning):
        assert not recover(h @ C[:, :4].T * (m @ C.T) + 0.02, C[:, :4], C).trusted.any()


def test_snapshots_that_are_all_alike_do_not_give_the_gains():
    atoms = gaussian(16, 24, seed=0, dtype=F64)
    y = torch.rand(6, 1, dtype=F64) * (1 + torch.rand(16)) * atoms[:, :2].sum(-1)
    with pytest.warns(ConvergenceWarning):
        assert not recover(y.flatten(), Repeated(Identity(16), 6), BlockDiagonal(atoms, 6)).trusted


def test_a_large_operator_is_written_out_or_named(monkeypatch):
    B, C = dct((64, 64), 3, dtype=F64), DCT2(64, 64)
    monkeypatch.setattr("torchbh.plumbing.devices.free_memory", lambda _: 10**8)
    with pytest.raises(ValueError, match=r"writes C out, needs about 0\.8\d* GB"):
        recover(torch.ones(4096, dtype=F64), B, C)
