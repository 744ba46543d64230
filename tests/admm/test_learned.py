"""Learned priors, and priors of one's own."""

import copy

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.testing import assert_close

from tests.accelerator import DEVICE, accelerator
from tests.helpers import problems
from torchbh import BranchHull
from torchbh.priors import Dense, Learned, Prior, Sparse


def network(priors, dtype=torch.float32, **options):
    B, C, data = problems(dtype=dtype)
    options = {"num_layers": 3, "learnable": True, "tighten": True, "lam": 0.7} | options
    net = BranchHull(B, C, priors=priors, **options)
    for weight in net.parameters():
        weight.data += 0.05 * torch.randn_like(weight)
    return net, data


def test_a_module_that_returns_zero_leaves_the_base():
    B, C, data = problems()
    plain, learned = (
        BranchHull(B, C, priors=priors)(data.y, data.t).h
        for priors in ((Dense(), Sparse(2.0)), (Learned(base=Dense()), Learned(None, Sparse(2.0))))
    )
    assert_close(plain, learned)


def test_a_module_trains_or_stays_frozen_and_sees_one_batch_axis():
    own, frozen = nn.Linear(40, 40), nn.Sequential(nn.Linear(50, 50), nn.BatchNorm1d(50)).eval()
    net, data = network((Learned(own), Learned(frozen.requires_grad_(False))), torch.float64)
    net(data.y.view(2, 2, 60), data.t.view(2, 2, 60)).h.square().sum().backward()
    assert own.weight.grad.any() and net.schedule.mix.grad.any()
    assert all(v.grad is None for v in frozen.parameters())


def test_any_scale_of_y_serves():
    net, data = network((Dense(0.3, centre=torch.randn(40)), Learned(nn.Tanh())))
    assert_close(net(1e6 * data.y, data.t).m / 1e6, net(data.y, data.t).m, rtol=1e-3, atol=1e-4)


def test_weights_files_keep_the_priors(tmp_path):
    basis = torch.linalg.qr(torch.randn(64, 50)).Q
    of_h = Dense(nn.Parameter(1 + torch.rand(40)), centre=torch.randn(40))
    net, data = network((of_h, Learned(base=Sparse(0.5, centre=0.1), basis=basis)))
    net.save(tmp_path / "w.pt")
    for twin in (BranchHull.pretrained(tmp_path / "w.pt"), net.with_dictionaries(net.B, net.C)):
        assert twin(data.y, data.t).m.equal(net(data.y, data.t).m)
        assert [k for k, _ in twin.named_parameters()] == [k for k, _ in net.named_parameters()]
        assert twin.priors[1].module is not net.priors[1].module


def test_a_module_of_ones_own_goes_through_the_state_dict(tmp_path):
    (net, data), (other, _) = (network((Sparse(), Learned(nn.Linear(50, 50)))) for _ in range(2))
    with pytest.raises(TypeError, match=r"cannot hold your Linear; save state_dict\(\)"):
        net.save(tmp_path / "w.pt")
    other.load_state_dict(net.state_dict())
    assert other(data.y, data.t).m.equal(net(data.y, data.t).m) and not list(tmp_path.iterdir())


def test_another_shape_is_named_and_so_is_the_solvers_refusal():
    net, data = network((Sparse(), Learned(nn.Linear(50, 7))))
    with pytest.raises(ValueError, match=r"\(4, 50\), but Linear returned \(4, 7\)"):
        net(data.y, data.t)
    with pytest.raises(TypeError, match="that of m is Learned"):
        net.solve(data.y, data.t)


def test_a_prior_of_ones_own():
    class Positive(Prior):
        def cost(self, z):
            return z.sum(-1)

        def step(self, v, threshold):
            return (v - threshold).relu()

    B, C, data = problems()
    y = (data.h @ B.T) * (data.m.abs() @ C.T)
    found = BranchHull(B, C, priors=(Sparse(), Positive()), num_layers=400, rho=2.0)(y, data.t)
    assert_close(found.m, data.m.abs(), rtol=0, atol=1e-3)


def gradient(net, data, y=None):
    found = net(data.y if y is None else y, data.t).m
    return found, torch.autograd.grad(found.square().sum(), list(net.parameters()))


@pytest.mark.slow
def test_checkpoints_autocast_and_export_change_nothing():
    net, data = network((Dense(centre=0.5), Learned()))
    expected, twin = gradient(net, data), copy.deepcopy(net)
    twin.checkpoint = True
    assert_close(gradient(twin, data), expected)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(net(data.y, data.t).m, expected[0])
    assert_close(torch.export.export(net, (data.y, data.t)).module()(data.y, data.t).m, expected[0])


@pytest.mark.parametrize("float64", [False, True])
def test_no_wait_for_the_host(float64):
    net, data = network(
        (Dense(torch.ones(40), centre=torch.ones(40)), Learned(basis=torch.eye(50)))
    )
    expected = net(data.y, data.t).m
    with accelerator(float64=float64) as counts:
        net, y, t = net.to(DEVICE), data.y.to(DEVICE), data.t.to(DEVICE)
        counts.reset()
        found = net(y, t).m
        found.sum().backward()
        assert not counts.waits and not counts.uploads
        assert_close(found.cpu(), expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("how", ["dual tensors", "the transform"])
@pytest.mark.parametrize("projection", ["newton", "companion"])
def test_forward_mode_is_right(how, projection):
    net, data = network(None, torch.float64, num_layers=2, projection=projection)
    net, move = net.requires_grad_(False), data.y * torch.randn_like(data.y)

    def run(y):
        return net(y, data.t).h

    def push():
        return torch.func.jvp(run, (data.y,), (move,))[1]

    expected = (run(data.y + 1e-7 * move) - run(data.y - 1e-7 * move)) / 2e-7
    if how == "the transform":
        found = torch.compile(push, fullgraph=True, backend="eager")()
    else:
        with forward_ad.dual_level():
            found = forward_ad.unpack_dual(run(forward_ad.make_dual(data.y, move))).tangent
    assert_close(found, expected, rtol=1e-4, atol=1e-6)
