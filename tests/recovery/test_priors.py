"""`recover` with priors, weights and snapshots, and its gradients."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from torch.testing import assert_close

from benchmarks.exact import calibration
from benchmarks.signals import as_snapshots
from tests.accelerator import DEVICE, accelerator
from tests.helpers import problems, quietly
from torchbh import ConvergenceWarning, recover
from torchbh.dictionaries import gaussian, polynomial
from torchbh.operators import BlockDiagonal, Identity, Repeated
from torchbh.priors import Dense, Learned, Sparse
from torchbh.synthetic import calibration_problems, recovery_error, sparse_problems

F64 = torch.float64


def errors(fit, data):
    return recovery_error(fit.h, fit.m, data.h, data.m)


def array(count=2, snapshots=6, **options):
    atoms = gaussian(24, 30, seed=0, dtype=F64)
    data = calibration_problems(atoms, count, snapshots=snapshots, sparsity=2, **options)
    return data, Repeated(Identity(24), snapshots), BlockDiagonal(atoms, snapshots)


def striped(angles=24, columns=64):
    """Drifting bumps under gains within a few percent of 1."""
    x = (
        torch.linspace(-1, 1, columns, dtype=F64)
        - 0.6 * torch.linspace(0, 3, angles).sin()[:, None]
    )
    gains = 1 + 0.03 * torch.randn(columns, dtype=F64)
    return 900 * gains * (1 - 0.5 * (-20 * x**2).exp() + 0.002 * torch.randn_like(x)), gains


def test_two_dense_factors_get_their_least_squares_fit():
    B, C = gaussian(80, 10, seed=0, dtype=F64), gaussian(80, 12, seed=1, dtype=F64)
    data = sparse_problems(B, C, 1, sparsity=None, values="gaussian")
    y = data.y[0] + 0.002 * torch.randn(80)
    fit = recover(y, B, C, data.t[0], priors=(Dense(), Dense()))

    def residual(z):
        return (B.numpy() @ z[:10]) * (C.numpy() @ z[10:]) - y.numpy()

    z = scipy.optimize.least_squares(residual, torch.cat([data.h[0], data.m[0]]), gtol=1e-15).x
    assert fit.trusted and recovery_error(fit.h, fit.m, *torch.tensor(z).split([10, 12])) < 1e-6


@pytest.mark.parametrize("prior", [Dense(centre=1.0), Dense(0.3, centre=torch.ones(24))])
def test_a_dense_centre_fixes_the_scale(prior):
    data, B, C = array()
    fit = recover(1e4 * data.y, B, C, priors=(prior, Sparse()))
    assert fit.trusted.all() and recovery_error(fit.h, fit.m / 1e4, data.h, data.m).max() < 1e-10
    assert_close(fit.h.mean(-1), torch.ones(2, dtype=F64))


def test_a_sparse_centre_finds_the_few_faulty_sensors_from_one_snapshot():
    _, C, data = problems(count=2)
    gains = torch.ones(60, dtype=F64).index_fill(0, torch.tensor([3, 17]), 0.4)
    y, priors = gains * (data.m @ C.T), (Sparse(centre=1.0), Sparse())
    with pytest.warns(ConvergenceWarning):  # each of the two rests on one measurement
        fit = recover(y, Identity(60), C, priors=priors)
    assert_close(fit.m, data.m)
    assert ((fit.h == gains) | fit.outliers | ((fit.h - gains).abs() < 1e-9)).all()


def test_a_free_entry_is_kept_however_small():
    B, C, data = problems(100, count=1)
    m = data.m.index_fill(1, torch.tensor([49]), 1e-3)
    y = (data.h @ B.T) * (m @ C.T) + 1e-3 * torch.randn(100)
    assert recover(y, B, C, data.t).m[0, 49] == 0
    fit = recover(y, B, C, data.t, priors=(Sparse(), Sparse(torch.arange(50) < 49)))
    assert fit.trusted and fit.m[0, 49] != 0


def test_weights_favour_the_quiet_measurements():
    B, C, data = problems(120, count=8)
    deviation = torch.where(torch.arange(120) % 2 == 0, 1e-4, 4e-3).double()
    y = data.y + deviation * torch.randn_like(data.y)
    plain, weighted = quietly(y, B, C, data.t), recover(y, B, C, data.t, weights=deviation**-2)
    assert errors(weighted, data).median() < errors(plain, data).median() / 4
    assert weighted.trusted.all() and (errors(weighted, data) < 3 * weighted.error).all()
    assert_close(recover(y, B, C, data.t, weights=7 * deviation**-2).h, weighted.h)


def test_snapshots_in_any_form_give_one_answer():
    Y, atoms, gains = calibration.draw(8)
    expected = recover(**calibration.as_operators(Y, atoms))
    y, B, C = calibration.as_matrices(Y, atoms).values()
    rows, columns = (np.random.default_rng(0).permutation(size) for size in C.shape)
    fit = recover(y[rows], B[rows], C[rows][:, columns])
    assert fit.trusted and np.std(np.log(fit.h.numpy() / gains)) < 1e-10
    assert_close((fit.m, fit.x), (expected.m[columns], expected.x[rows]))


def test_a_sparse_dictionary_with_a_dense_column():
    C = scipy.sparse.hstack([np.ones((100, 1)), scipy.sparse.eye(100)])
    B, m = polynomial(100, 3, dtype=F64), torch.zeros(101, dtype=F64)
    m[[0, 10, 11, 50]] = torch.tensor([1, -0.5, -0.4, -0.7], dtype=F64)
    y = (B @ torch.tensor([9.0, 1, 2, 1], dtype=F64)) * torch.from_numpy(C @ m.numpy())
    sparse, dense = quietly(y, B, C), quietly(y, B, C.toarray())
    assert_close((sparse.w, sparse.x), (dense.w, dense.x))
    assert (sparse.w / y)[m[1:] == 0].std() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("dead", [[], [20, 21]])
def test_stripes_come_off_compressible_snapshots(dead):
    counts, gains = striped()
    counts[:, dead], priors = torch.nan, (Dense(0.03, centre=1.0), Sparse())
    fit = recover(**as_snapshots(counts), priors=priors, mask=counts.isfinite().flatten())
    off = (fit.h / gains).log()[counts[0].isfinite()].std()
    assert fit.trusted and off < gains.std() / 2 and off < 3 * fit.error and fit.x.isfinite().all()


@pytest.mark.parametrize(
    ("prior", "cause"), [(Dense(centre=1.0), "another signal"), (Dense(0.002, centre=1.0), "widen")]
)
def test_a_spread_that_is_missing_or_too_narrow_is_not_trusted(prior, cause):
    with pytest.warns(ConvergenceWarning, match=cause):
        assert not recover(**as_snapshots(striped(12, 32)[0]), priors=(prior, Sparse())).trusted


def slope_along(function, given):
    """By autograd, and by central differences, in one random direction."""
    moves = [v.abs().mean() * torch.randn_like(v) for v in given]
    leaves = [v.clone().requires_grad_() for v in given]
    gradients = torch.autograd.grad(function(*leaves), leaves)
    ends = [
        function(*(v + s * d for v, d in zip(given, moves, strict=True))) for s in (1e-6, -1e-6)
    ]
    slope = sum((g.conj() * d).real.sum() for g, d in zip(gradients, moves, strict=True))
    return slope, (ends[0] - ends[1]).detach() / 2e-6


def score(fit):
    parts = torch.cat([fit.h, fit.m, fit.w, fit.x], -1)
    return (parts.real * torch.arange(parts.shape[-1]).cos()).sum()


@pytest.mark.parametrize("noise", [0.01, 0.05])
@pytest.mark.parametrize("dtype", [F64, torch.complex128])
def test_gradients_match_finite_differences(noise, dtype):
    B, C, data = problems(90, count=2, noise=noise, dtype=dtype)

    def function(y, B, C, weights):
        return score(recover(y, B, C, data.t, weights=weights, differentiable=True))

    found, expected = slope_along(function, [data.y, B, C, 1 + torch.rand(90, dtype=F64)])
    assert_close(found, expected, rtol=1e-5, atol=0)


def test_the_gradient_of_a_clean_fit_undoes_the_product():
    B, C, data = problems()
    h = data.h.clone().requires_grad_()
    fit = recover((h @ B.T) * (data.m @ C.T), B, C, data.t, differentiable=True)
    (gradient,) = torch.autograd.grad((fit.h[..., None] * fit.m[:, None]).sum(), h)
    assert_close(gradient * (data.h != 0), data.m.sum(-1, True) * (data.h != 0))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sparse", "compressible"])
def test_gradients_reach_a_prior(kind):
    data, B, C = array(1, noise=0.02, spread=0.03)
    given = {"y": data.y, "B": B, "C": C} if kind == "sparse" else as_snapshots(striped(8, 16)[0])
    y, ones = given.pop("y"), torch.ones(given["B"].shape[1], dtype=F64)

    def function(y, spread, centre):
        priors = Dense(spread, centre=centre), Sparse()
        return score(recover(y, **given, priors=priors, differentiable=True))

    assert_close(*slope_along(function, [y, 0.03 * ones, ones]), rtol=1e-4, atol=0)


@pytest.mark.slow
def test_snapshots_and_gradients_on_the_pretend_gpu(stays_on_device):
    data, B, C = array(1, noise=0.01)
    priors = Dense(0.3, centre=1.0), Sparse()
    expected = recover(data.y, B, C, priors=priors).h
    with accelerator():
        y = data.y.to(DEVICE).requires_grad_()
        fit = recover(y, B, C, priors=priors, differentiable=True)
        fit.h.square().sum().backward()
        assert_close(fit.h.cpu(), expected)
        assert y.grad.isfinite().all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": -torch.ones(60)}, ValueError, "weights must be finite and not negative"),
        ({"weights": torch.ones(59)}, ValueError, r"weights must have shape \(..., 60\)"),
        ({"priors": (Dense([1, 2]), Sparse())}, ValueError, "spread of h's prior has length 2"),
        ({"priors": (Learned(), Sparse())}, TypeError, "recover takes only .* Learned"),
        ({"t": "none"}, ValueError, "'unknown'"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    B, C, data = problems()
    with pytest.raises(error, match=message):
        recover(data.y, B, C, **options)


def test_dense_on_the_command(torchbh):
    B, C = gaussian(60, 12, seed=0, dtype=F64), gaussian(60, 14, seed=1, dtype=F64)
    data = sparse_problems(B, C, 2, sparsity=None, values="gaussian")
    np.savez("dense.npz", y=data.y, B=B, C=C, t=data.t, weights=np.ones(60))
    code, out, err = torchbh("recover dense.npz -o r.npz --dense both")
    assert code == 0 and out.startswith("2 of 2 trusted") and not err
    assert_close(torch.tensor(np.load("r.npz")["h"]), data.h)
