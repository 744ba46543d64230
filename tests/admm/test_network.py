import copy
import pickle

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from torch.testing import assert_close

import torchbh
from tests.helpers import Hidden, distance, problems
from torchbh import BranchHull
from torchbh.operators import DCT2, Differences, Identity, as_matrix
from torchbh.synthetic import recovery_error


def papers_iterates(y, t, B, C, P, lam, rho, count):
    """Section 2 and the last appendix of the paper, in dense NumPy. Yields z = (m, h, lam xi)."""
    L, n = len(y), 1 if lam is None else 2
    E = block_diag(C, B, *[np.eye(L) / lam] if lam else [])
    Q = block_diag(np.eye(C.shape[1]), P, *[np.eye(L)] if lam else [])
    z, alpha, beta = np.zeros(E.shape[1]), np.zeros(len(E)), np.zeros(len(Q))
    for _ in range(count):
        u = (E @ z - alpha).reshape(-1, L)
        for i in range(L):
            total, w, s = u[::2, i].sum(), u[1, i], np.sign(y[i])
            if s * total * w < abs(y[i]) or t[i] * w < 0:
                roots = np.roots([n, -n * w, 0, y[i] * total, -(y[i] ** 2)])
                roots = roots.real[abs(roots.imag) < 1e-9]
                (w,) = roots[(t[i] * roots >= 0) & (abs(y[i]) - s * total * roots >= 0)]
                u[::2, i] += (abs(y[i]) - s * total * w) / (n * w**2) * s * w
                u[1, i] = w
        u, v = u.ravel(), Q @ z - beta
        v = np.sign(v) * np.maximum(abs(v) - 1 / rho, 0)
        z = np.linalg.solve(E.T @ E + Q.T @ Q, E.T @ (alpha + u) + Q.T @ (beta + v))
        alpha, beta = alpha + u - E @ z, beta + v - Q @ z
        yield z


@pytest.mark.parametrize("lam", [None, 0.4])
@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("widths", [(8, 25), (25, 8)])
def test_paper_mode_is_the_papers_iteration(lam, general, widths):
    B, C, data = problems(15, *widths, count=1, noise=0.1)
    y, t = 7 * data.y[0], data.t[0]
    P = torch.randn(20, widths[0], dtype=torch.float64) if general else torch.eye(widths[0])
    arrays = (v.double().numpy() for v in (y, t, B, C, P))
    for depth, z in enumerate(papers_iterates(*arrays, lam, 2.5, 12), 1):
        found = BranchHull.paper(B, C, P if general else None, lam, 2.5, depth)(y, t)
        parts = [found.m, found.h, *([lam * found.xi] if lam else [])]
        np.testing.assert_allclose(torch.cat(parts), z, atol=1e-10, rtol=0)


def test_enough_layers_recover_the_pair(device):
    B, C, data = problems(140, 100, 100, sparsity=5, device=device)
    solution = BranchHull(B, C, num_layers=500)(data.y, data.t)
    assert distance(solution, data).max() < 1e-10
    assert (solution.iterations == 500).all() and not solution.converged.any()


@pytest.mark.parametrize("norm", ["l1", "l2"])
def test_layers_approach_the_exact_optimum(norm):
    B, C, data = problems(20, 8, 8, noise=0.1)
    net = BranchHull(B, C, lam=0.8, rho=2.0, num_layers=1500, norm=norm)
    y = 30 * data.y
    assert_close(net(y, data.t).objective, net.solve(y, data.t).objective, rtol=1e-3, atol=0)


def test_operators_equal_their_matrices():
    maps = Identity(30), DCT2(5, 6, atoms=2), Differences(5, 6, mass=0.1)
    y = 1 + torch.rand(2, 30, dtype=torch.float64)
    expected = BranchHull(*(as_matrix(A, y) for A in maps), lam=2.0)(y)
    assert_close(BranchHull(*maps, lam=2.0)(y).w, expected.w)
    assert_close(BranchHull(maps[0], as_matrix(maps[1], y), maps[2], lam=2.0)(y).w, expected.w)


def test_own_operators_need_only_their_action():
    B, C, data = problems(20, 8, 8)
    P = torch.randn(10, 8, dtype=torch.float64)
    found = BranchHull(Hidden(B), Hidden(C), Hidden(P))(data.y, data.t)
    assert_close(found.h, BranchHull(B, C, P)(data.y, data.t).h)


def test_a_dictionary_for_each_problem():
    B, C = torch.randn(3, 12, 20).double(), torch.randn(12, 5).double()
    y = torch.randn(2, 3, 12).double()
    B[0, 0, 0] = torch.nan
    together = BranchHull(B, C, projection="companion")(y)
    assert together.status[:, 0].tolist() == [torchbh.Status.NOT_FINITE] * 2
    assert_close(together.h[1, 2], BranchHull(B[2], C)(y[1, 2]).h)


def test_scale_of_y_only_scales_the_result():
    B, C, data = problems()
    net = BranchHull(B, C, lam=1.0)
    assert_close(net(1e10 * data.y, data.t).h / 1e5, net(data.y, data.t).h)


def test_behaves_as_a_module():
    B, C, data = problems(dtype=torch.float32)
    y, t = data.y.double(), data.t
    expected = BranchHull(B.double(), C.double())(y, t).h
    other = BranchHull(torch.randn_like(B), torch.randn_like(C))
    other.load_state_dict(BranchHull(B, C).state_dict())
    assert set(other.state_dict()) == {"B", "C"}
    for net in (other, copy.deepcopy(other).double(), pickle.loads(pickle.dumps(other)).double()):
        assert_close(net(y, t).h, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("per_split", [False, True])
def test_learnable_starts_as_fixed_and_learns(per_split):
    B, C, data = problems(count=32, dtype=torch.float32, flipped=0.03)
    options = {"lam": 3.0, "rho": 0.7, "num_layers": 6}
    net = BranchHull(B, C, learnable=True, per_split=per_split, **options)
    assert_close(net(data.y, data.t).h, BranchHull(B, C, **options)(data.y, data.t).h)
    optimiser, losses = torch.optim.Adam(net.parameters(), 0.05), []
    for _ in range(60):
        solution = net(data.y, data.t)
        losses.append(recovery_error(solution.h, solution.m, data.h, data.m).mean())
        optimiser.zero_grad()
        losses[-1].backward()
        assert all(p.grad.isfinite().all() and p.grad.any() for p in net.parameters())
        # The last lam shapes xi alone, which this loss does not see.
        assert net.schedule.log_lam.grad[:-1].all() and net.schedule.log_rho.grad.all()
        optimiser.step()
    assert losses[-1] < 0.7 * losses[0]


def test_checkpointing_saves_memory_and_changes_no_gradient():
    B, C, data = problems()
    gradients, saved = [], []

    def count(tensor):
        saved[-1] += tensor.numel()
        return tensor

    for checkpoint in (False, True):
        net = BranchHull(B, C, lam=1.0, learnable=True, checkpoint=checkpoint)
        saved.append(0)
        with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
            loss = net(data.y, data.t).h.square().sum()
        gradients.append(torch.autograd.grad(loss, list(net.parameters())))
    assert_close(*gradients)
    assert saved[1] < saved[0] / 3


def test_gradients_reach_y_and_the_dictionaries():
    B, C, data = problems(6, 4, 9, count=1, sparsity=2)
    inputs = [v.requires_grad_() for v in (data.y, B, C, torch.eye(4, dtype=torch.float64))]

    def run(y, *maps):
        return BranchHull(*maps, lam=0.5, num_layers=3)(y, data.t).h

    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


def test_a_trained_dictionary_is_factorised_again():
    B, C, data = problems()
    net = BranchHull(torch.nn.Parameter(B.clone()), C)
    with torch.no_grad():
        net.B.mul_(3)
        assert_close(net(data.y, data.t).h, BranchHull(3 * B, C)(data.y, data.t).h)


def test_no_value_is_read_on_the_host():
    B, C, _ = problems(dtype=torch.float32)
    net = BranchHull(B, C, lam=1.0, num_layers=2, learnable=True, per_split=True).to("meta")
    y = torch.empty(3, 60, device="meta", requires_grad=True)
    net(y).objective.sum().backward()
    assert y.grad.shape == y.shape


@pytest.mark.slow
def test_compiles_whole_and_ignores_autocast():
    B, C, data = problems(dtype=torch.float32)
    net = BranchHull(B, C, lam=1.0, num_layers=2, learnable=True)
    expected = net(data.y, data.t).h
    assert_close(torch.compile(net, fullgraph=True, backend="eager")(data.y, data.t).h, expected)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(net(data.y, data.t).h, expected)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"rho": 0}, ValueError, "rho must be positive"),
        ({"lam": -1.0}, ValueError, "lam must be positive"),
        ({"num_layers": 2.5}, TypeError, "num_layers must be an integer"),
        ({"C": torch.ones(4, 2)}, ValueError, "B has 3 rows and C has 4"),
        ({"P": torch.ones(2, 5)}, ValueError, "P must have as many columns as B"),
        ({"B": torch.full((3, 2), torch.nan)}, ValueError, "B must be finite"),
        ({"B": [[1.0, 2.0]] * 3}, TypeError, "B must be a torch.Tensor"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        BranchHull(**{"B": torch.ones(3, 2), "C": torch.ones(3, 2)} | change)
