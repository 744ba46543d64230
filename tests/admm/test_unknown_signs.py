"""Layers that choose their own branch, for real and complex values."""

import pytest
import scipy.sparse
import torch
from torch import nn
from torch.testing import assert_close

from tests.accelerator import DEVICE, accelerator
from tests.helpers import Hidden, problems
from torchbh import BranchHull, operators
from torchbh.admm.projection import Branches, project_pair
from torchbh.dictionaries import gaussian
from torchbh.operators import DCT2, BlockDiagonal, Differences, Fourier, Identity, Repeated
from torchbh.priors import Dense, Learned, Sparse
from torchbh.synthetic import calibration_problems, recovery_error, sparse_problems

F64, C64, C128 = torch.float64, torch.complex64, torch.complex128


@pytest.mark.parametrize("ratio", [1.0, 5.0])
def test_a_real_point_goes_to_the_nearer_branch(ratio):
    x, w, y = torch.randn(3, 500, dtype=F64)
    ones = torch.ones_like(y)
    both = [project_pair(x, w, Branches(y, t), ratio, "newton") for t in (ones, -ones)]
    costs = [(new_x - x) ** 2 + ratio * (new_w - w) ** 2 for new_x, new_w in both]
    found = project_pair(x, w, Branches(y, ones, known=False), ratio, "newton")
    assert_close(
        found, tuple(torch.where(costs[0] < costs[1], *v) for v in zip(*both, strict=True))
    )


def test_a_complex_point_gets_the_phase_of_y_and_zeros_leave_it_alone():
    x, w, y = torch.randn(3, 500, dtype=C128)
    y[:9] = 0
    new_x, new_w = project_pair(x, w, Branches(y, y * 0 + 1, known=False), 2.0, "companion")
    ratios = (new_x * new_w / y)[9:]
    assert ratios.imag.abs().max() < 1e-9 and ratios.real.min() > 1 - 1e-12
    assert new_x[:9].equal(x[:9]) and new_w[:9].equal(w[:9])


def complex_operators():
    A = torch.randn(6, 4, dtype=C128)
    held = BranchHull(scipy.sparse.diags_array([1j, 2, 3, 1 - 1j, 2, 1]), A).B
    return [
        Fourier(12, 5),
        Fourier(7),
        Repeated(A, 3),
        BlockDiagonal(A, 2),
        held,
        DCT2(3, 4),
        Differences(3, 4),
    ]


@pytest.mark.parametrize("index", range(7))
def test_adjoints_conjugate(index):
    A = complex_operators()[index]
    z, u = (torch.randn(size, dtype=C128) for size in A.shape[::-1])
    assert_close(torch.vdot(u, A(z)), torch.vdot(A.adjoint(u), z))
    solved = A.solve_shifted(z, 0.7)
    assert_close(A.adjoint(A(solved)) + 0.7 * solved, z)


def test_fourier_is_the_unitary_dft():
    expected = torch.exp(
        -2j * torch.pi * torch.outer(*torch.arange(8.0).double().expand(2, -1)) / 8
    )
    assert_close(operators.as_matrix(Fourier(8, 3), expected), expected[:, :3] / 8**0.5)
    with pytest.raises(ValueError, match="columns must be at most L"):
        Fourier(4, 5)


@pytest.mark.parametrize("dtype", [torch.float32, C64])
def test_the_shipped_schedule_finds_its_own_start(dtype):
    B, C, data = problems(80, count=16, dtype=dtype, values="gaussian")
    found = BranchHull.tuned(1e3 * B, C, signs="unknown")(1e-2 * data.y)
    assert (recovery_error(found.h * 1e5, found.m, data.h, data.m) < 1e-3).sum() >= 15


def test_the_shipped_schedules_for_subspaces_and_snapshots():
    C, B = gaussian(128, 20, seed=0, dtype=C64), Fourier(128, 20)
    data = sparse_problems(operators.as_matrix(B, C), C, 8, sparsity=None, values="gaussian")
    found = BranchHull.tuned(B, C, signs="unknown", priors=(Dense(), Dense()))(data.y)
    assert recovery_error(found.h, found.m, data.h, data.m).max() < 1e-2

    atoms = gaussian(32, 48, seed=0, dtype=C64)
    data = calibration_problems(atoms, 4, snapshots=8, sparsity=3, signs="unknown")
    maps = Repeated(Identity(32), 8), BlockDiagonal(atoms, 8)
    found = BranchHull.tuned(*maps, signs="unknown")(data.y)
    assert recovery_error(found.h, found.m, data.h, data.m).max() < 1e-2


def small(B, C, **options):
    options = {"lam": 0.7, "num_layers": 3, "learnable": True, "tighten": True} | options
    return BranchHull(B, C, signs="unknown", **options)


@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("projection", ["newton", "companion"])
@pytest.mark.parametrize(
    "priors", [None, (Dense(), Dense()), (Dense(0.5, centre=1.0), Sparse(0.3))]
)
@pytest.mark.slow
def test_gradients_match_finite_differences(dtype, projection, priors):
    B, C, data = problems(12, 4, 5, count=1, sparsity=2, dtype=dtype, values="gaussian")
    mask, net = torch.arange(12) > 1, small(B, C, projection=projection, priors=priors)

    def run(y, B, C):
        return torch.func.functional_call(net, {"B": B, "C": C}, y, {"mask": mask}).x

    given = [v.clone().requires_grad_() for v in (data.y, B, C)]
    assert torch.autograd.gradcheck(run, given, fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize("dtype", [torch.float32, C64])
@pytest.mark.parametrize("guess", [None, 0.0])
def test_zeros_give_finite_gradients(dtype, guess):
    B, C, data = problems(dtype=dtype)
    y = data.y * (torch.arange(60) > 9) * torch.tensor([[0.0], [1], [1], [1]])
    for priors in (None, (Dense(), Dense()), (Sparse(0.0), Learned())):
        net, t = small(B, C, priors=priors), None if guess is None else torch.zeros(60)
        loss = net(y.requires_grad_(), t).h.abs().sum()
        gradients = torch.autograd.grad(loss, [y, *net.parameters()], allow_unused=True)
        assert all(v.isfinite().all() for v in gradients if v is not None)


def test_every_form_of_a_complex_dictionary_gives_one_answer(tmp_path):
    B, C, data = problems(30, 8, 40, dtype=C128)
    expected = small(B, C, rescale=False)(data.y, data.t).h
    small(B.to(C64), C.to(C64), rescale=False).double().save(tmp_path / "w.pt")
    for net in (small(nn.Parameter(B), C, rescale=False), BranchHull.pretrained(tmp_path / "w.pt")):
        assert_close(net(data.y, data.t).h, expected, rtol=1e-4, atol=1e-5)
    real = torch.randn(30, 8, dtype=F64)
    assert_close(small(real, C)(data.y).h, small(real.to(C128), C)(data.y).h)
    assert small(Hidden(real), real)(data.y.real).h.dtype == F64


@pytest.mark.parametrize("dtype", [torch.float32, C64])
@pytest.mark.parametrize("float64", [False, True])
@pytest.mark.parametrize("kind", ["sparse", "dense", "snapshots"])
def test_no_wait_for_the_host(dtype, float64, kind):
    B, C, data = problems(dtype=dtype, values="gaussian")
    if kind == "snapshots":
        B, C = Repeated(Identity(20), 3), BlockDiagonal(C[:20], 3)
    net = small(B, C, norm="l2" if kind == "dense" else "l1")
    expected = net(data.y).h
    with accelerator(float64=float64) as counts:
        net, y = net.to(DEVICE), data.y.to(DEVICE).requires_grad_()
        counts.reset()
        found = net(y).h
        found.abs().sum().backward()
        assert not counts.waits and not counts.uploads
        assert_close(found.cpu(), expected, rtol=1e-3, atol=1e-4)


def test_complex_values_need_the_option():
    B, C, data = problems(dtype=C64)
    with pytest.raises(TypeError, match="signs='unknown'"):
        BranchHull(B, C)(data.y)
    with pytest.raises(ValueError, match="takes no lam"):
        BranchHull.tuned(B, C, 0.5, signs="unknown", priors=(Dense(), Dense()))
