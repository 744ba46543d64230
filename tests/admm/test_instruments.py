"""`y = A (w x) + noise` in the layers."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from torch import nn
from torch.testing import assert_close

from tests.accelerator import DEVICE, accelerator
from torchbh import BranchHull
from torchbh.dictionaries import dct, gaussian
from torchbh.operators import (
    DCT2,
    BlockDiagonal,
    Convolution,
    Differences,
    Fourier,
    Fourier2,
    Identity,
    Operator,
    Repeated,
    Selection,
    Wavelet,
    as_matrix,
)
from torchbh.priors import Dense, Learned, PlugAndPlay, Sparse
from torchbh.problem.readings import Readings
from torchbh.synthetic import calibration_problems, recovery_error, sparse_problems

L, DOUBLE = 24, torch.float64
B, C = dct(L, 3, dtype=DOUBLE), gaussian(L, 6, seed=0, dtype=DOUBLE)
CENTRE, KEEP = torch.tensor([L**0.5, 0, 0], dtype=DOUBLE), torch.arange(L) % 4 != 1
OPERATORS = {
    "none": lambda: None,
    "matrix": lambda: gaussian(16, L, seed=1, dtype=DOUBLE),
    "selection": lambda: Selection(KEEP),
    "blur": lambda: Convolution(torch.tensor([0.2, 0.5, 0.3], dtype=DOUBLE), L),
    "spectrum": lambda: Selection(KEEP) @ Fourier2(4, 6),
}


def problem(name, dtype=DOUBLE):
    """The operator, its matrix, and noisy y."""
    torch.manual_seed(0)
    operator = OPERATORS[name]()
    like = torch.empty(0, dtype=DOUBLE.to_complex() if name == "spectrum" else dtype)
    A = as_matrix(Identity(L) if operator is None else operator, like)
    product = (B @ (CENTRE + 0.5 * torch.randn(3))) * (
        C @ torch.randn(6, dtype=dtype).real.double()
    )
    return operator, A, A @ product.to(A) + 0.02 * torch.randn(len(A), dtype=A.dtype)


def gentle(**options):
    return BranchHull(B, C, priors=(Dense(0.5, centre=CENTRE), Dense(2.0)), **options)


@pytest.mark.parametrize("name", OPERATORS)
def test_the_layers_reach_the_minimum_that_scipy_finds(name):
    operator, A, y = problem(name)
    noise, mask = 0.02 + 0.05 * torch.rand(len(y), dtype=DOUBLE), torch.arange(len(y)) != 2

    def residuals(z):
        h, m = torch.from_numpy(z).split([3, 6])
        misfit = (mask * (A @ ((B @ h) * (C @ m)).to(A) - y) / noise / 2**0.5).cdouble()
        return torch.cat([(h - CENTRE) / 0.5, m / 2, misfit.real, misfit.imag]).numpy()

    best = scipy.optimize.least_squares(residuals, np.r_[CENTRE.numpy(), np.zeros(6)], xtol=1e-14)
    net = gentle(operator=operator, noise=noise, num_layers=150)
    found = net(torch.where(mask, y, torch.nan), mask=mask)
    assert_close(found.objective.item(), 2 * best.cost, rtol=1e-2, atol=0)
    assert not found.converged and not found.x.is_complex()


def test_a_sparse_pair_comes_back_from_fewer_values_than_its_product_has():
    B, C = gaussian(120, 60, seed=2), gaussian(120, 60, seed=3)
    A, data = gaussian(90, 120, seed=4), sparse_problems(B, C, 8, sparsity=3, seed=5)
    found = BranchHull(B, C, operator=A, num_layers=200)(data.y @ A.T, data.t)
    assert recovery_error(found.h, found.m, data.h, data.m).median() < 0.01


def test_a_denoiser_gives_its_own_result_in_the_callers_units():
    def denoiser(v):
        return (nn.functional.avg_pool2d(v, 3, 1, 1, count_include_pad=False) + v).clamp(
            max=300
        ) / 2

    y = 100 + 80 * torch.rand(2, L)
    priors = Dense(1e-4, centre=1.0), PlugAndPlay(denoiser, shape=(4, 6))
    found = BranchHull(torch.ones(L, 1), Identity(L), noise=20.0, priors=priors, num_layers=40)(y)
    assert_close(found.x, denoiser(y.view(2, 1, 4, 6)).flatten(1), rtol=0.01, atol=0)


@pytest.mark.parametrize("name", ["none", "blur", "spectrum"])
def test_gradients_are_those_of_finite_differences(name):
    operator, _, y = problem(name)
    signs = "unknown" if name == "spectrum" else "known"
    noise = nn.Parameter(torch.tensor(0.1, dtype=DOUBLE))
    if name == "blur":
        operator = Convolution(nn.Parameter(operator.kernel), L)
    net = gentle(operator=operator, noise=noise, signs=signs, num_layers=3, learnable=True)
    inputs = [y.requires_grad_(), *net.parameters()]
    mask = torch.arange(len(y)) != 2
    assert torch.autograd.gradcheck(lambda y, *_: net(y, mask=mask).x, inputs, fast_mode=True)


def test_learned_layers_suit_any_scale_and_keep_the_problems_apart():
    operator, _, y = problem("blur")
    first, scaled = (
        gentle(operator=operator, noise=0.02 * c, learnable=True, tighten=True, kernels="torch")
        for c in (1, 1e-9)
    )
    batch = scaled(1e-9 * torch.stack([y, 0 * y, torch.nan * y]))
    assert_close(batch.x[0] * 1e9, first(y).x)
    assert batch.x[1].abs().max() < 1e-6 and not batch.objective[2].isfinite()


def test_a_gradient_is_that_of_the_kernel_that_the_pass_met():
    operator, _, y = problem("blur")
    net = gentle(operator=operator, noise=0.02, num_layers=2)
    expected = torch.func.grad(lambda v: net(v).x.sum())(y)
    total = net(y.requires_grad_()).x.sum()
    net.operator.kernel = 2 * net.operator.kernel
    assert_close(torch.autograd.grad(total, y)[0], expected)


def test_the_gain_of_the_operator_changes_nothing():
    _, A, y = problem("matrix")
    plain, faint = (
        gentle(operator=gain * A, noise=gain * 0.02).float()(gain * y.float()).x
        for gain in (1.0, 2.0**-20)
    )
    assert_close(faint, plain, atol=1e-4, rtol=0)


def test_the_first_product_survives_a_gain_whose_fourth_power_underflows():
    _, A, y = problem("matrix")
    plain, faint = (
        Readings.of(gain * y.float(), gain * A, None, None, real=True).first_product(L)
        for gain in (1.0, 2.0**-40)
    )
    assert_close(faint, plain)


def test_training_leaves_the_statistics_of_a_pretrained_denoiser():
    denoiser = nn.BatchNorm2d(1)
    priors = Dense(0.001, centre=1.0), PlugAndPlay(denoiser, shape=(4, 6))
    net = BranchHull(torch.ones(L, 1), Identity(L), noise=0.1, priors=priors, num_layers=2)
    net.train()(torch.rand(L))
    assert denoiser.running_mean == 0


def test_a_start_at_the_truth_stays_there():
    h, m, A = CENTRE + 0.5, torch.arange(1.0, 7).double(), OPERATORS["matrix"]()
    net = BranchHull(B, C, operator=A, rho=1e6, num_layers=2, kernels="torch")
    assert_close(net(A @ ((B @ h) * (C @ m)), start=(h, m)).m, m, rtol=1e-3, atol=0)


@pytest.mark.parametrize("float64", [False, True])
@pytest.mark.parametrize("name", ["none", "blur", "spectrum"])
def test_no_layer_waits_for_the_device(name, float64):
    operator, _, y = problem(name)
    priors = Dense(0.5, centre=CENTRE), Learned(shape=(4, 6))
    options = {"noise": 0.1, "lam": 1.0, "num_layers": 2, "learnable": True, "kernels": "torch"}
    net = BranchHull(B, Identity(L), priors=priors, operator=operator, **options).float()
    y = y[None].to(torch.complex64 if y.is_complex() else torch.float32)
    expected = net(y).x
    with accelerator(float64=float64) as counts:
        net, y = net.to(DEVICE), y.to(DEVICE)
        counts.reset()
        found = net(y).x
        found.sum().backward()
        assert not counts.waits and not counts.uploads
        assert_close(found.cpu(), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("trained", [False, True])
def test_complex_snapshots_and_trained_dictionaries_keep_the_rules_of_mps(trained):
    A = gaussian(8, 12, seed=0, dtype=torch.complex64)
    y = calibration_problems(A, 2, snapshots=3, sparsity=2).y
    maps = Repeated(Identity(8), 3), BlockDiagonal(A, 3)
    maps = (
        [nn.Parameter(as_matrix(v, y).expand(2, -1, -1).clone()) for v in maps] if trained else maps
    )
    net = BranchHull(*maps, signs="unknown", num_layers=3, kernels="torch")
    expected = net(y).m
    with accelerator(float64=False):
        found = net.to(DEVICE)(y.to(DEVICE).requires_grad_()).m
        found.abs().sum().backward()
        assert_close(found.cpu(), expected, atol=1e-4, rtol=1e-3)


def test_a_weights_file_holds_every_operator(tmp_path):
    blur = Convolution(nn.Parameter(torch.rand(2, 3)), (4, 6))
    spectrum = Fourier(30, L) @ Fourier2(4, 6) @ scipy.sparse.eye_array(L, dtype="f") @ blur
    net = BranchHull(
        Repeated(DCT2(3, 4, atoms=(2, 3)), 2),
        BlockDiagonal(Wavelet(12, "haar"), 2) @ Identity(L),
        Differences(2, 3, mass=0.1),
        operator=torch.rand(9, 20) @ Selection(torch.arange(30) % 3 > 0) @ spectrum,
        noise=0.1 + torch.rand(9),
        priors=(Dense(), Learned(shape=(4, 6), basis=Wavelet((4, 6)))),
        num_layers=2,
        learnable=True,
        per_split=True,
        kernels="torch",
    )
    net.save(tmp_path / "net.pt")
    y = torch.randn(9, dtype=torch.complex64)
    for again in (
        BranchHull.pretrained(tmp_path / "net.pt"),
        net.with_dictionaries(net.B, net.C, net.P),
    ):
        again.kernels = "torch"
        assert_close(again(y).x, net(y).x, rtol=0, atol=0)
        assert dict(again.named_parameters()).keys() == dict(net.named_parameters()).keys()


def test_a_module_that_divides_by_its_input_gets_finite_gradients():
    class Scaled(nn.Linear):
        def forward(self, v):
            size = v.square().mean(-1, True).sqrt() + 1e-6
            return size * super().forward(v / size)

    priors = Sparse(), Learned(Scaled(6, 6))
    net = BranchHull(B, C, num_layers=3, learnable=True, priors=priors, kernels="torch")
    net(torch.randn(4, L, dtype=DOUBLE)).m.sum().backward()
    assert all(v.grad.isfinite().all() for v in net.parameters())


@pytest.mark.parametrize("of_m", [Sparse, Learned])
def test_complex_layers_beside_a_centre_suit_any_scale(of_m):
    A = gaussian(16, 24, seed=0, dtype=torch.complex64)
    y = calibration_problems(A, 2, snapshots=4, sparsity=2, spread=0.1).y
    maps, priors = (
        (Repeated(Identity(16), 4), BlockDiagonal(A, 4)),
        (Dense(0.3, centre=1.0), of_m()),
    )
    net = BranchHull.tuned(*maps, signs="unknown", priors=priors)
    net.num_layers = 10
    assert_close(net(1e-11 * y).m * 1e11, net(y).m, atol=1e-3, rtol=0)


class Own(Operator):
    pass


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: gentle(operator=torch.ones(3, 5)),
            "operator must have a column for each of the 24",
        ),
        (lambda: gentle(operator=Selection(KEEP))(torch.ones(L)), r"y .*18\).* of the operator"),
        (lambda: gentle(operator=Selection(KEEP))(torch.ones(18), torch.ones(18)), r"t .*24\)"),
        (lambda: gentle(noise=0.0), "noise must be positive"),
        (lambda: gentle(noise=np.arange(24.0)), "noise must be positive"),
        (lambda: gentle(noise=torch.ones(5)), "noise must be one number"),
        (lambda: gentle(noise=1.0).solve(torch.ones(L)), "solve needs a convex .* noise"),
        (lambda: gentle(operator=Identity(L))(torch.ones(L), tol=1e-6), "tol needs .* operator"),
        (lambda: gentle(noise=1.0)(torch.ones(L) * 1j), "signs='unknown'"),
        (lambda: gentle()(torch.ones(L), start=(CENTRE, None)), "start needs"),
        (lambda: gentle(noise=1.0)(torch.ones(L), start=(None, CENTRE)), "m in start"),
        (lambda: gentle(operator=Own(L, L)).packed(), "cannot hold your Own"),
        (lambda: BranchHull(B, C, priors=(Dense(centre=1.0), PlugAndPlay(abs))), "needs noise"),
        (lambda: BranchHull(B, C, noise=1.0, priors=(Dense(), PlugAndPlay(abs))), "a centre"),
        (lambda: BranchHull(B, C, priors=(Dense(), Learned(shape=(2, 2)))), "has 4 entries"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
