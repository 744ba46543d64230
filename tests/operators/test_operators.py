import numpy as np
import pytest
import scipy.fft
import scipy.special
import torch
from torch.testing import assert_close

from tests.helpers import Hidden
from torchbh import dictionaries, sample_bound
from torchbh.operators import DCT2, BlockDiagonal, Differences, Identity, Repeated, as_matrix

DOUBLE = torch.empty(0, dtype=torch.float64)


@pytest.mark.parametrize(
    "operator",
    [
        Identity(6),
        DCT2(5, 7, atoms=(2, 3)),
        Differences(4, 6),
        Differences(1, 5),
        Differences(4, 3, mass=0.3),
        Repeated(Identity(3), 2),
        Repeated(torch.arange(6.0).view(3, 2).cos(), 4),
        BlockDiagonal(np.arange(6.0).reshape(2, 3), 3),
        BlockDiagonal(Differences(2, 3), 2),
        Hidden(torch.arange(12.0).view(4, 3).cos().double()),
    ],
    ids=repr,
)
def test_adjoint_and_shifted_solve_match_the_matrix(operator):
    A = as_matrix(operator, DOUBLE)
    u, z = (torch.randn(2, 3, n, dtype=torch.float64) for n in A.shape)
    assert A.shape == operator.shape
    assert_close(operator.adjoint(u), u @ A)
    if (entries := operator.as_sparse()) is not None:
        assert_close(entries.to_dense().double(), A)
    assert_close(operator.solve_shifted(z, 0.5) @ (A.T @ A + 0.5 * torch.eye(A.shape[1])), z)


def test_dct_is_scipys_even_after_a_trip_through_float32():
    z = np.random.default_rng(0).standard_normal((6, 9))
    found = DCT2(6, 9).float().double()(torch.from_numpy(z).flatten())
    np.testing.assert_allclose(found.view(6, 9), scipy.fft.idctn(z, norm="ortho"), atol=1e-14)


def test_differences_give_total_variation():
    assert Differences(2, 2)(torch.tensor([0.0, 1, 3, 7])).tolist() == [3, 6, 1, 4]


@pytest.mark.parametrize(
    "matrix",
    [
        lambda: dictionaries.dct(30, 8),
        lambda: dictionaries.dct((6, 5), 12, select="random"),
        lambda: dictionaries.wavelet(32, name="db2"),
        lambda: dictionaries.wavelet((8, 12), 20),
    ],
)
def test_orthonormal_dictionaries(matrix):
    A = matrix()
    assert_close(A.T @ A, torch.eye(A.shape[1]))


def test_lowest_dct_atoms_are_scipys():
    expected = scipy.fft.idct(np.eye(20), axis=0, norm="ortho")[:, :5]
    np.testing.assert_allclose(dictionaries.dct(20, 5), expected, atol=1e-6)


def test_polynomials_span_their_degree():
    u, v = torch.meshgrid(torch.arange(5.0), torch.arange(7.0), indexing="ij")
    A, target = dictionaries.polynomial((5, 7), 2), (u * v - 3 * v**2 + 1).flatten()
    assert A.shape == (35, 6)
    assert_close(A @ torch.linalg.pinv(A) @ target, target, atol=1e-3, rtol=0)


def test_dominant_wavelets_hold_the_signal():
    signal = dictionaries.wavelet(64)[:, [3, 17, 40]].sum(-1)
    A = dictionaries.wavelet(64, 3, dominant_in=signal)
    assert_close(A @ A.T @ signal, signal)


def test_bessel_columns_follow_the_papers_formula():
    A, z = dictionaries.bessel(15, 2, seed=0), abs(np.random.default_rng(0).standard_normal(3))
    order = (-9 + np.arange(15)) / (6 + 0.1 * z[0]) + 5 * z[1]
    assert (A[:, 0] == 1).all()
    np.testing.assert_allclose(A[:, 1], scipy.special.jv(order, 0.1 + 10 * z[2]), rtol=1e-6)


def test_sample_bound_is_the_papers_line():
    assert sample_bound(10, 10, 200, 200) == pytest.approx(5 * np.log(400) ** 2)


@pytest.mark.parametrize("size", [(1, 50_000), (3000, 3)])
def test_long_sides_need_no_table(size):
    A, image = DCT2(*size), torch.randn(size, dtype=torch.float64)
    expected = torch.from_numpy(scipy.fft.dctn(image.numpy(), norm="ortho")).flatten()
    torch.testing.assert_close(A.adjoint(image.flatten()), expected)
    torch.testing.assert_close(A(expected), image.flatten())
    assert sum(v.numel() for v in Differences(*size).buffers()) == 0
