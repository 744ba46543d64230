"""Layers that leave the convex program, and schedules that move to other dictionaries."""

import pytest
import torch
from torch.testing import assert_close

from tests.helpers import picture_program, problems
from torchbh import BranchHull, solve
from torchbh.synthetic import recovery_error


def errors(found, truth):
    return recovery_error(found.h, found.m, truth.h, truth.m)


def test_tuned_recovers_what_the_convex_program_cannot():
    B, C, data = problems(40, 100, 100, count=24, sparsity=5)
    tuned, exact = (
        (errors(v, data) < 1e-3).sum()
        for v in (BranchHull.tuned(B, C)(data.y, data.t), solve(data.y, B, C, data.t))
    )
    assert tuned >= 18 and tuned >= exact + 6


@pytest.mark.parametrize(("fault", "most"), [({"noise": 0.03}, 0.0085), ({"flipped": 0.1}, 0.003)])
def test_tuned_with_slack_bears_noise_and_wrong_signs(fault, most):
    B, C, data = problems(200, 100, 100, count=16, sparsity=5, values="gaussian", **fault)
    found = BranchHull.tuned(B, C, 0.5)(data.y, data.t)
    assert errors(found, data).median() < most and not found.converged.any()


@pytest.mark.parametrize("lam", [None, 0.5])
@pytest.mark.parametrize(("b", "c"), [(0.01, 0.01), (100, 0.1)])
def test_the_scale_of_the_dictionaries_does_not_matter(lam, b, c):
    B, C, data = problems(flipped=0.03 if lam else 0)
    for make in (BranchHull.tuned, lambda B, C, lam: BranchHull(B, C, lam=lam, rescale=True)):
        plain = make(B, C, lam)(data.y, data.t)
        scaled = make(b * B, c * C, lam and lam / c)(b * c * data.y, data.t)
        assert_close((scaled.h, scaled.m), (plain.h, plain.m), rtol=1e-6, atol=1e-8)


def test_a_schedule_moves_and_runs_deeper_or_shallower():
    B, C, data = problems()
    net = BranchHull.tuned(B[:9], C[:9]).with_dictionaries(B, C)
    assert_close(net(data.y, data.t).h, BranchHull.tuned(B, C)(data.y, data.t).h)
    scores = []
    for net.num_layers in (5, 100, 600):
        found = net(data.y, data.t)
        assert (found.iterations == net.num_layers).all()
        scores.append(errors(found, data).max())
    # Past its 100 layers the schedule repeats the mean of its last third. The duals of that layer
    # leak, so its fixed point keeps a bias in proportion to its threshold: 2.5e-6 here.
    assert scores[0] > 1e-2 and scores[1] < 1e-7 and scores[2] < 3e-6


def test_gradients_match_finite_differences_with_slack_and_operators():
    y, B, C, P = picture_program(4, 5, count=1)
    net = BranchHull(B, C, P, 0.5, 1.0, 3, True, per_split=True, tighten=True).double()

    def run(y, tightening):
        return torch.func.functional_call(net, {"schedule.tightening": tightening}, y.double()).w

    assert torch.autograd.gradcheck(run, (y.requires_grad_(), net.schedule.tightening))


def test_a_plain_loop_trains_it():
    B, C, data = problems(count=16, dtype=torch.float32, values="gaussian")
    net = BranchHull(B, C, num_layers=10, learnable=True, per_split=True, tighten=True)
    optimiser, losses = torch.optim.Adam(net.parameters(), 0.03), []
    for _ in range(30):
        optimiser.zero_grad()
        losses.append(errors(net(data.y, data.t), data).log10().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] - 0.7
