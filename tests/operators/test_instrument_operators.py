"""The operators that instruments apply, against SciPy, NumPy and PyWavelets."""

import numpy as np
import pytest
import scipy.signal
import scipy.sparse
import torch
from torch import nn
from torch.testing import assert_close

from tests.accelerator import DEVICE, accelerator
from torchbh import dictionaries, solve
from torchbh.operators import (
    DCT2,
    BlockDiagonal,
    Convolution,
    Differences,
    Fourier2,
    Identity,
    Repeated,
    Selection,
    Wavelet,
    as_matrix,
    has_orthonormal_rows,
)

COMPLEX = torch.empty(0, dtype=torch.complex128)
KEEP = torch.arange(42) % 3 != 1
TAPS = torch.tensor([[0.1, 0.3, 0.2], [0.0, 0.2, 0.1]])
CLOSED = {
    "selection": lambda: Selection(KEEP),
    "fourier": lambda: Fourier2(6, 7),
    "wavelet": lambda: Wavelet((6, 7), "sym4"),
    "odd wavelet": lambda: Wavelet(43),
    "one row": lambda: Wavelet((1, 9), "haar"),
    "sampled spectrum": lambda: Selection(KEEP) @ Fourier2(6, 7) @ Wavelet((6, 7)),
    "coils": lambda: BlockDiagonal(Selection(KEEP) @ Fourier2(6, 7), 2),
    "differences of wavelets": lambda: Differences(6, 7) @ Wavelet((6, 7)),
    "repeated differences": lambda: Repeated(Identity(71), 3) @ Differences(6, 7),
    "spectrum of cosines": lambda: Fourier2(6, 7) @ DCT2(6, 7, atoms=3),
}
ITERATED = {
    "blur": lambda: Convolution(TAPS, (6, 7)),
    "complex taps": lambda: Convolution(torch.tensor([0.3j, 0.5, 0.1, -0.1]), 9),
    "sampled blur": lambda: Selection(KEEP) @ Convolution(TAPS, (6, 7)),
    "matrices": lambda: np.eye(3, 42) @ Fourier2(6, 7) @ torch.eye(42, 5),
    "tensor first": lambda: torch.ones(2, 28, dtype=torch.complex64) / 9 @ Selection(KEEP),
    "sparse first": lambda: scipy.sparse.eye_array(5, 42) @ Wavelet(42),
}


@pytest.mark.parametrize("name", CLOSED | ITERATED)
def test_adjoint_and_shifted_solve_match_the_matrix(name, monkeypatch):
    operator = (CLOSED | ITERATED)[name]()
    if name in CLOSED:
        monkeypatch.delattr("torchbh.operators.base.conjugate_gradients")
    A = as_matrix(operator, COMPLEX)
    u, z = (torch.randn(2, 3, n, dtype=A.dtype) for n in operator.shape)
    assert_close(operator.adjoint(u), u @ A.conj())
    shift = 0.5 + torch.rand(2, 3, 1, dtype=torch.float64)
    solved = operator.solve_shifted(z, shift)
    assert_close(solved @ (A.mH @ A).T + shift * solved, z, atol=1e-6, rtol=0)
    if has_orthonormal_rows(operator):
        assert_close(A @ A.mH, torch.eye(len(A), dtype=A.dtype))


@pytest.mark.parametrize("name", CLOSED | ITERATED)
def test_no_operator_waits_for_the_device(name):
    operator = (CLOSED | ITERATED)[name]().float()
    z = torch.randn(2, operator.shape[1])
    expected = operator.adjoint(operator(z))
    with accelerator(float64=False) as counts:
        operator, z = operator.to(DEVICE), z.to(DEVICE)
        counts.reset()
        found = operator.adjoint(operator(z))
        assert not counts.waits and not counts.uploads
        assert_close(found.cpu(), expected)


@pytest.mark.parametrize(
    ("shape", "taps"),
    [((9,), (4,)), ((9,), (1,)), ((4,), (13,)), ((5, 8), (3, 4)), ((3, 4), (8, 2))],
)
def test_convolution_is_scipys(shape, taps):
    rng = np.random.default_rng(0)
    signal, kernel = rng.standard_normal(shape), rng.standard_normal(taps)
    A, z = Convolution(kernel, shape), torch.from_numpy(signal).flatten()
    np.testing.assert_allclose(A(z).view(shape), scipy.signal.convolve(signal, kernel, "same"))
    assert_close(A.adjoint(z), z @ as_matrix(A, z))


def test_a_kernel_trains():
    A = Convolution(nn.Parameter(torch.zeros(3)), 5)
    A(torch.arange(5.0))[2].backward()
    assert_close(A.kernel.grad, torch.tensor([3.0, 2.0, 1.0]))


def test_fourier2_is_numpys():
    image = np.random.default_rng(0).standard_normal((5, 6))
    found = Fourier2(5, 6)(torch.from_numpy(image).flatten()).view(5, 6)
    np.testing.assert_allclose(found, np.fft.fft2(image, norm="ortho"), atol=1e-14)


@pytest.mark.parametrize("shape", [32, (8, 8), (4, 16)])
@pytest.mark.parametrize("name", ["haar", "db4", "coif1"])
def test_wavelets_are_those_of_pywavelets_even_after_a_cast(shape, name):
    expected = dictionaries.wavelet(shape, name=name, dtype=torch.float64)
    assert_close(as_matrix(Wavelet(shape, name).half(), expected), expected, atol=1e-14, rtol=0)


@pytest.mark.parametrize("length", [254, 255, 641])
def test_a_smooth_signal_is_sparse_at_any_length(length):
    coefficients = Wavelet(length).adjoint(torch.ones(length, dtype=torch.float64))
    assert (coefficients.abs() > 1e-9).sum() <= length.bit_count()


def test_solve_takes_the_new_operators_as_dictionaries():
    y, B = 1 + torch.rand(21, dtype=torch.float64), torch.ones(21, 1, dtype=torch.float64)
    C = Selection(torch.arange(42) % 2 == 0) @ Wavelet(42)
    found, expected = solve(y, B, C), solve(y, B, as_matrix(C, y))
    assert found.converged
    assert_close(found.objective, expected.objective, rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Selection(torch.ones(3)), "keep must be boolean"),
        (lambda: Selection(np.zeros(3, bool)), "True somewhere"),
        (lambda: Selection(KEEP)(torch.ones(50)), r"takes \(..., 42\)"),
        (lambda: Convolution(torch.ones(3), (4, 4)), "each of the 2 axes"),
        (lambda: Convolution(torch.tensor([torch.nan]), 4), "kernel must be finite"),
        (lambda: Convolution(torch.ones(1, 1, 1), (2, 2, 2)), "1 or 2 sides"),
        (lambda: Wavelet(8, "bior2.2"), "orthogonal wavelet"),
        (lambda: Identity(3) @ Identity(4), "do not chain"),
        (lambda: Identity(3) @ torch.ones(3), r"call A\(z\)"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize(
    "A", [Convolution(TAPS, (6, 7)), Wavelet(42), DCT2(6, 7), Differences(6, 7), TAPS @ Identity(3)]
)
def test_the_integers_of_a_picture_are_not_rounded(A):
    for action, length in ((A, A.shape[1]), (A.adjoint, A.shape[0])):
        pixels = torch.arange(length, 0, -1, dtype=torch.uint8)
        assert_close(action(pixels), action(pixels.float()))


@pytest.mark.parametrize("A", [Convolution(TAPS, (6, 7)), Wavelet(42), Fourier2(6, 7)])
def test_a_wrong_length_is_named(A):
    for action in (A, A.adjoint):
        with pytest.raises(ValueError, match=r"takes \(..., 42\), got \(43,\)"):
            action(torch.ones(43))
