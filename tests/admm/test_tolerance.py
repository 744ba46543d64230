"""With `tol`, fixed layers are an exact solver."""

import pytest
import torch
from torch.testing import assert_close

from tests.accelerator import DEVICE, accelerator
from tests.helpers import assert_optimal, distance, picture_program, problems
from torchbh import BranchHull, ConvergenceWarning, Status, solve
from torchbh.priors import Dense, Learned, Sparse


def test_the_papers_layers_certify_the_truth():
    B, C, data = problems(100, 60, 60, sparsity=3)
    found = BranchHull.paper(B, C)(data.y, data.t, tol=1e-9)
    assert_optimal(found, data.y, B, C, data.t)
    assert (found.gap <= 1e-9).all() and distance(found, data).max() < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lam": 0.7, "rescale": True, "rho": 2.0},
        {"norm": "l2", "lam": 3.0},
        {"priors": (Dense(0.5, centre=0.1), Sparse(2.0))},
    ],
)
def test_it_is_the_networks_own_layer_that_repeats(options):
    """The certificate only scales each factor, so the directions are those of as many layers."""
    B, C, data = problems()
    net, y = BranchHull(3 * B, C / 7, num_layers=32, **options), 40 * data.y
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        found = net(y, data.t, tol=1e-15, max_iter=32)
    assert (found.status == Status.MAX_ITER).all() and (found.iterations == 32).all()
    for ours, theirs in zip(tuple(found)[:2], tuple(net(y, data.t))[:2], strict=True):
        assert_close(*(v / v.norm(dim=-1, keepdim=True) for v in (ours, theirs)))


def test_each_problem_stops_alone_and_has_its_own_status():
    B, C, data = problems(100, 30, 30, count=5, sparsity=2)
    y, t = data.y.clone(), data.t.clone()
    y[1], y[2, 0], y[3] = 0, torch.nan, y[3] * torch.randn(100).sign()
    with pytest.warns(ConvergenceWarning):
        found, expected = BranchHull(B, C)(y, t, tol=1e-7), solve(y, B, C, t)
    assert found.status.equal(expected.status) and found.iterations[1] == 0
    assert_close(found.objective, expected.objective, rtol=1e-6, atol=0, equal_nan=True)


def test_operators_masks_and_float32():
    y, B, C, P = picture_program(4, 5)
    y, mask = y.float(), torch.arange(20) != 7
    found = BranchHull(B, C, P, lam=5.0)(y, mask=mask, tol=1e-3)
    assert found.converged.all() and found.w.dtype == torch.float32
    expected = solve(y, B, C, None, P, 5.0, mask=mask).objective
    assert_close(found.objective, expected, rtol=1.1e-3, atol=0)


def test_a_loose_tol_holds_with_gradients_too_and_does_not_blur_them():
    B, C, data = problems(24, 10, 12, count=3, sparsity=2, noise=0.05)
    net, y = BranchHull(B, C, lam=1.0), data.y.clone().requires_grad_()
    both = net(y, data.t, tol=1e-2), solve(y, B, C, data.t, lam=1.0)
    assert both[0].converged.all() and both[0].h.equal(net(data.y, data.t, tol=1e-2).h)
    assert_close(*(torch.autograd.grad(v.h.sum() + v.x.sum(), y) for v in both))


@pytest.mark.parametrize("float64", [True, False])
def test_on_a_device(float64):
    B, C, data = problems(100, 30, 30, sparsity=2, dtype=torch.float32)
    with accelerator(float64=float64):
        found = BranchHull(B, C).to(DEVICE)(data.y.to(DEVICE), data.t.to(DEVICE), tol=1e-4)
        assert found.h.device == DEVICE and found.converged.cpu().all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"signs": "unknown"}, "signs='unknown'"),
        ({"learnable": True, "tighten": True}, "tighten=True"),
        ({"learnable": True}, "learnable=True"),
        ({"priors": (Dense(), Learned())}, "Learned"),
    ],
)
def test_other_networks_refuse_by_name(options, cause):
    B, C, data = problems()
    with pytest.raises((TypeError, ValueError), match=f"tol .*{cause}"):
        BranchHull(B, C, **options)(data.y, data.t, tol=1e-6)


def test_max_iter_alone_is_refused():
    B, C, data = problems()
    with pytest.raises(ValueError, match="max_iter needs tol"):
        BranchHull(B, C)(data.y, data.t, max_iter=5)
