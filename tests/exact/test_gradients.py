import numpy as np
import pytest
import torch
from torch.autograd import forward_ad
from torch.testing import assert_close

from tests.helpers import HARD, Blur, Hidden, picture_program, problems
from torchbh import ConvergenceWarning, solve
from torchbh.problem import maps

pytestmark = pytest.mark.usefixtures("engine")


def loss(solution):
    parts = torch.cat([solution.h, solution.m, solution.x, solution.xi], -1)
    weights = torch.arange(parts.shape[-1], device=parts.device).cos()
    return (parts * weights).sum() + solution.objective.sum()


@pytest.mark.parametrize("case", ["plain", "slack", "general", "l2", "zeros", "wide"])
def test_gradients_match_finite_differences(case, device):
    widths = (90, 80) if case == "wide" else (20, 25)
    B, C, data = problems(30, *widths, count=2, noise=0.1, device=device)
    inputs = {"y": 5 * data.y, "B": 2 * B, "C": C / 3}
    if case != "plain":
        inputs["lam"] = B.new_tensor(2.0)
    if case == "general":
        inputs["P"] = torch.randn(25, 20).to(B)
    if case == "zeros":
        inputs["y"][:, :6] = 0
    fixed = {"t": data.t, "norm": "l2" if case == "l2" else "l1"}

    followed = {name: value.clone().requires_grad_() for name, value in inputs.items()}
    loss(solve(**followed, **fixed)).backward()
    for name, value in inputs.items():
        direction = 1e-6 * value * torch.randn_like(value)
        ends = [solve(**inputs | {name: value + sign * direction}, **fixed) for sign in (1, -1)]
        expected = (loss(ends[0]) - loss(ends[1])) / 2
        assert_close((followed[name].grad * direction).sum(), expected, rtol=1e-3, atol=0)


def test_at_exact_recovery_the_gradient_is_right_along_recoverable_data():
    B, C, data = problems()
    change = 1e-6 * data.h * torch.randn_like(data.h) @ B.T * (data.m @ C.T)
    y = data.y.clone().requires_grad_()
    loss(solve(y, B, C, data.t)).backward()
    ends = [loss(solve(data.y + sign * change, B, C, data.t)) for sign in (1, -1)]
    assert_close((y.grad * change).sum(), (ends[0] - ends[1]) / 2, rtol=1e-3, atol=0)


def test_unsolved_problems_add_no_gradient():
    B, C, data = problems(100, 20, 20, 4)
    data.y[1, ::3] *= -1
    data.y[2, 0], data.y[3] = torch.nan, 0
    y, B = data.y.requires_grad_(), B.requires_grad_()
    with pytest.warns(ConvergenceWarning):
        solution = solve(y, B, C, data.t)
    (solution.h.nansum() + solution.w.nansum()).backward()
    assert y.grad[0].any() and not y.grad[1:].any() and B.grad.isfinite().all()


@pytest.mark.slow
def test_matrix_free_gradients_match_dense_ones(monkeypatch):
    B, C, data = problems(12, 6, 6, count=1, noise=0.2)
    inputs = data.y.requires_grad_(), torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    expected = torch.autograd.grad(loss(solve(data.y, B, C, data.t, lam=inputs[1])), inputs)
    monkeypatch.setattr(maps, "DENSE_COLUMNS", 0)
    solution = solve(data.y, Hidden(B), Hidden(C), data.t, lam=inputs[1], tol=1e-7)
    assert_close(torch.autograd.grad(loss(solution), inputs), expected, rtol=1e-3, atol=1e-4)


def assert_slope(run, value, rtol=1e-3):
    """Reverse and forward mode against central differences, along one random direction."""
    direction = 1e-6 * value * torch.randn_like(value)
    expected = (run(value + direction) - run(value - direction)) / 2
    followed = value.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(run(followed), followed)
    assert_close((gradient * direction).sum(), expected, rtol=rtol, atol=0)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(run(forward_ad.make_dual(value, direction))).tangent
    assert_close(tangent, expected, rtol=rtol, atol=0)


@pytest.mark.parametrize("lam", [None, 0.6])
def test_gradients_of_total_variation(lam):
    y, B, C, P = picture_program(14, 16)
    assert_slope(lambda y: loss(solve(y, B, C, P=P, lam=lam)), y)


def test_gradients_reach_what_an_operator_holds():
    _, C, data = problems(30, 20, 25, count=1, noise=0.1)
    kernel = torch.randn(30, dtype=torch.float64)
    assert_slope(lambda kernel: loss(solve(data.y, Blur(kernel), C, data.t, lam=2.0)), kernel)


def test_gradients_reach_the_entries_of_a_sparse_matrix():
    _, C, data = problems(30, 20, 25, count=1, noise=0.1)
    B = (torch.eye(30) + torch.randn(30, 30) * (torch.rand(30, 30) < 0.05)).double()
    dense, sparse = B.clone().requires_grad_(), B.to_sparse().requires_grad_()
    for given in (dense, sparse):
        loss(solve(data.y, given, C, data.t, lam=2.0)).backward()
    assert_close(sparse.grad.to_dense(), dense.grad * (B != 0), rtol=1e-4, atol=1e-6)


def test_second_derivatives_are_refused():
    B, C, data = problems(30, 20, 25, count=1, noise=0.1)
    y = data.y.requires_grad_()
    (first,) = torch.autograd.grad(loss(solve(y, B, C, data.t)), y, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.grad(first.square().sum(), y)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(loss(solve(forward_ad.make_dual(y, y.detach()), B, C, data.t)), y)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="first derivatives"):
        value = loss(solve(forward_ad.make_dual(y, y.detach()), B, C, data.t))
        torch.autograd.grad(forward_ad.unpack_dual(value).tangent, y)


@pytest.mark.parametrize("transform", [torch.func.vmap, torch.func.grad, torch.func.jacrev])
def test_function_transforms_are_told_what_works(transform):
    B, C, data = problems(count=1)
    with pytest.raises(NotImplementedError, match=r"torch\.autograd\.grad"):
        transform(lambda y: solve(y, B, C, data.t).objective.sum())(data.y)


def test_a_tie_gives_a_warning_and_a_bounded_gradient():
    given = {k: torch.from_numpy(v) for k, v in np.load(HARD / "problems/ties.npz").items()}
    B = given["B"].requires_grad_()
    with pytest.warns(RuntimeWarning, match="not unique"):
        loss(solve(**given)).backward()
    assert 0 < B.grad.abs().max() < 1e3
    # The objective is the same at every optimum.
    assert_slope(lambda y: solve(**given | {"y": y, "B": B.detach()}).objective, given["y"])
