"""`recover` with no signs, and with complex values."""

import numpy as np
import pytest
import scipy.io
import torch
from torch.testing import assert_close

from tests.accelerator import DEVICE, accelerator
from tests.helpers import problems, quietly
from torchbh import BranchHull, ConvergenceWarning, recover, solve
from torchbh.dictionaries import gaussian
from torchbh.operators import BlockDiagonal, Fourier, Identity, Repeated
from torchbh.priors import Dense
from torchbh.synthetic import calibration_problems, recovery_error, sparse_problems

F64, C128 = torch.float64, torch.complex128


def recovered(fit, data):
    return fit.trusted.all() and recovery_error(fit.h, fit.m, data.h, data.m).max() < 1e-10


@pytest.mark.parametrize("dtype", [F64, C128])
def test_sparse_pairs_need_no_signs(dtype):
    B, C, data = problems(80, count=6, dtype=dtype, values="gaussian")
    fit = recover(data.y, B, C, "unknown")
    assert recovered(fit, data) and fit.h.dtype == dtype and fit.error.dtype == F64
    largest = fit.h.gather(-1, fit.h.abs().argmax(-1, keepdim=True))
    assert_close((largest, fit.h.abs().sum(-1)), (largest.abs().to(dtype), fit.m.abs().sum(-1)))


def test_complex_values_need_no_word_and_take_a_guess():
    B, C, data = problems(80, dtype=torch.complex64)
    for t in (None, data.t * torch.polar(torch.ones(80), torch.randn(80) / 2)):
        fit = recover(data.y.numpy(), B.numpy(), C.numpy(), t)
        assert fit.trusted.all() and fit.h.dtype == torch.complex64
        assert recovery_error(fit.h, fit.m, data.h, data.m).max() < 1e-5


@pytest.mark.parametrize("wrong", [0.25, 0.5])
def test_signs_that_are_badly_wrong(wrong):
    B, C, data = problems(100, values="gaussian")
    assert recovered(recover(data.y, B, C, data.t * (torch.rand(4, 100) - wrong).sign()), data)


def test_a_message_through_an_unknown_channel_with_noise_and_outliers():
    taps, code = torch.randn(3, 10, dtype=C128), gaussian(96, 14, seed=0, dtype=C128)
    message = torch.randn(3, 14, dtype=C128)
    y = torch.fft.fft(taps, 96, norm="ortho") * (message @ code.T)
    y = y + 0.01 * y.std() * torch.randn_like(y)
    y[:, 5] += 4 * y.std()
    fit = recover(y, Fourier(96, 10), code, priors=(Dense(), Dense()))
    errors = recovery_error(fit.h, fit.m, taps, message)
    assert fit.trusted.all() and fit.outliers[:, 5].all() and errors.max() < 0.02
    assert (errors < 3 * fit.error).all() and (errors > fit.error / 3).all()


@pytest.mark.parametrize("dtype", [F64, C128])
def test_gains_of_any_phase(dtype):
    atoms = gaussian(32, 48, seed=0, dtype=dtype)
    data = calibration_problems(atoms, 2, snapshots=8, sparsity=3, signs="unknown")
    maps = Repeated(Identity(32), 8), BlockDiagonal(atoms, 8)
    assert recovered(recover(data.y, *maps, "unknown"), data)


def test_channels_under_one_filter_come_with_its_largest_tap_first():
    taps = torch.randn(48, dtype=F64)
    spikes = torch.randn(16, 48, dtype=F64) * (torch.rand(16, 48) < 0.15)
    y = torch.fft.fft(taps) * torch.fft.fft(spikes, norm="ortho")
    fit = recover(y.flatten(), Repeated(Identity(48), 16), BlockDiagonal(Fourier(48), 16))
    lag = int(taps.abs().argmax())
    truth = torch.fft.fft(taps.roll(-lag)), spikes.roll(lag, -1).flatten().to(C128)
    assert fit.trusted and recovery_error(fit.h, fit.m, *truth) < 1e-10


def test_real_signals_whose_spectra_mirror_themselves():
    taps, message = torch.randn(2, 2, 16, dtype=F64).to(C128)
    code = torch.fft.fft(gaussian(64, 16, seed=0, dtype=F64), dim=0)
    y = Fourier(64, 16)(taps) * (message @ code.T)
    noise = torch.fft.fft(torch.randn(2, 64, dtype=F64), norm="ortho")
    fit = recover(y + 0.01 * y.std() * noise, Fourier(64, 16), code, priors=(Dense(), Dense()))
    assert fit.trusted.all() and (recovery_error(fit.h, fit.m, taps, message) < 3 * fit.error).all()


def test_two_short_filters_have_other_factorisations():
    h, m = torch.randn(2, 2, 5, dtype=C128)
    B = Fourier(40, 5)
    with pytest.warns(ConvergenceWarning, match="other factorisations"):
        assert not recover(B(h) * B(m), B, B, priors=(Dense(), Dense())).trusted.any()


@pytest.mark.slow
def test_hopeless_problems_are_not_trusted():
    B, C = gaussian(40, 22, seed=0, dtype=C128), gaussian(40, 22, seed=1, dtype=C128)
    y = sparse_problems(B, C, 2, sparsity=None, values="gaussian").y
    for priors in (None, (Dense(), Dense())):
        assert not quietly(y, B, C, priors=priors).trusted.any()


@pytest.mark.slow
def test_masks_and_one_dictionary_for_each_problem_on_the_pretend_gpu(stays_on_device):
    B, C, data = problems(80, count=2, dtype=C128)
    mask = torch.arange(80) > 5
    with accelerator():
        y, B, C, mask = (
            v.to(DEVICE) for v in (data.y.where(mask, torch.nan), B.expand(2, -1, -1), C, mask)
        )
        fit = recover(y, B, C, mask=mask)
        assert recovery_error(fit.h.cpu(), fit.m.cpu(), data.h, data.m).max() < 1e-10


def test_solve_says_why_it_cannot():
    B, C, data = problems()
    for error, call in (
        (ValueError, lambda: solve(data.y, B, C, "unknown")),
        (TypeError, lambda: solve(data.y * 1j, B, C)),
        (TypeError, lambda: solve(data.y, Fourier(60, 4), C)),
        (ValueError, lambda: BranchHull(B, C, signs="unknown").solve(data.y)),
    ):
        with pytest.raises(error, match=r"not convex.*use recover"):
            call()


def test_the_command_takes_complex_files_and_no_signs(torchbh):
    B, C, data = problems(80, count=2, dtype=C128)
    scipy.io.savemat("complex.mat", {"y": data.y.numpy(), "B": B.numpy(), "C": C.numpy()})
    assert torchbh("recover complex.mat -o r.mat --plot r.png")[0] == 0
    h, m = (torch.tensor(scipy.io.loadmat("r.mat")[name]) for name in "hm")
    assert recovery_error(h, m, data.h, data.m).max() < 1e-10

    B, C, data = problems(80, count=2)
    np.savez("real.npz", y=data.y, B=B, C=C, t=np.ones(80))
    code, out, err = torchbh("recover real.npz -o r.npz --no-signs")
    assert code == 0 and out.startswith("2 of 2 trusted") and "not used: t" in err[0]
