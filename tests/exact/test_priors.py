"""`solve` with each pair of priors, against CVXPY and finite differences."""

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from tests.accelerator import DEVICE, accelerator
from tests.helpers import assert_optimal, first_quick, problems
from torchbh import BranchHull, solve
from torchbh.operators import BlockDiagonal, Identity, Repeated
from torchbh.priors import Dense, Learned, Sparse


def any_prior(rng, size):
    scale = 10 ** rng.uniform(-1, 1)
    values = scale * (1 if rng.random() < 0.4 else 10 ** rng.uniform(-0.7, 0.7, size))
    centre = [0.0, 0.0, 0.3, rng.standard_normal(size)][rng.integers(4)]
    if rng.random() < 0.5:
        return Dense(values, centre=centre)
    return Sparse(values * (np.arange(size) > 1) if rng.random() < 0.4 else values, centre=centre)


def any_problem(seed):
    rng = np.random.default_rng(seed)
    K, N = rng.integers(5, 50, 2)
    B, C, data = problems(40, K, N, count=2, noise=rng.choice([0, 0.05]), seed=seed)
    P = torch.from_numpy(rng.standard_normal((K + 3, K))) if rng.random() < 0.25 else None
    priors = any_prior(rng, K if P is None else K + 3), any_prior(rng, N)
    B, y = B * 10 ** rng.uniform(-1, 1), data.y * 10 ** rng.uniform(-1, 1)
    return y, B, C, data.t, {"P": P, "lam": rng.choice([None, 0.8]), "priors": priors}


@pytest.mark.parametrize("seed", range(24))
def test_any_pair_reaches_the_cone_solvers_optimum(seed):
    y, B, C, t, options = any_problem(seed)
    assert_optimal(solve(y, B, C, t, **options), y, B, C, t, **options)


@pytest.mark.parametrize("form", ["operators", "sparse"])
def test_gains_near_one(form):
    _, atoms, data = problems(16, 5, 24, count=5)
    y = ((1 + 0.1 * torch.randn(16)) * (data.m @ atoms.T)).view(1, -1)
    B, C = Repeated(Identity(16), 5), BlockDiagonal(atoms, 5)
    if form == "sparse":
        B, C = (scipy.sparse.csr_array(A.as_sparse().to_dense().numpy()) for A in (B, C))
    priors = Dense(0.1, centre=1.0), Sparse(np.arange(120) % 24 > 0)
    assert_optimal(solve(y, B, C, priors=priors), y, B, C, torch.ones_like(y), priors=priors)


def test_centres_that_are_feasible_cost_nothing():
    eye, priors = torch.eye(3).double(), (Dense(centre=2.0), Sparse(centre=3.0))
    found = solve(torch.tensor([[1.0, 2, 5], [0, 0, 0]]).double(), eye, eye, priors=priors)
    assert found.converged.all() and found.objective.max() < 1e-12
    assert_close(found.h, torch.full_like(found.h, 2))


def test_norm_is_a_shorthand():
    B, C, data = problems(noise=0.05)
    for norm, prior in (("l1", Sparse), ("l2", Dense)):
        found = solve(data.y, B, C, data.t, priors=(prior(), prior()))
        assert found.h.equal(solve(data.y, B, C, data.t, norm=norm).h)


@pytest.mark.parametrize("lam", first_quick([0.8, None]))
@pytest.mark.parametrize("centred", [False, True])
def test_gradients_reach_the_data_and_the_priors(lam, centred):
    B, C, data = problems(20, 4, 12, count=1, noise=0.1)
    given = data.y, 0.5 + torch.rand(4).double(), data.h[0] + 0.1, 0.5 + torch.rand(12).double()

    def optimum(y, spread, centre, weight):
        of_h = Dense(spread, centre=centre if centred else 0.0)
        priors = of_h, Sparse(weight * (torch.arange(12) > 0))
        found = solve(y, B, C, data.t, lam=lam, priors=priors)
        return found.h, found.m, found.objective

    given = [v.clone().requires_grad_() for v in given]
    assert torch.autograd.gradcheck(
        optimum, given, atol=1e-5, fast_mode=True, check_forward_ad=True
    )


@pytest.mark.parametrize("seed", first_quick([0, 3, 5]))
def test_the_layers_approach_the_same_optimum(seed):
    y, B, C, t, options = any_problem(seed)
    net = BranchHull(B, C, **options, num_layers=2500, rho=2.0, rescale=True)
    assert_close(net(y, t).objective, net.solve(y, t).objective, rtol=0.02, atol=0)


def test_on_the_pretend_gpu():
    y, B, C, t, options = any_problem(3)
    with accelerator():
        given = (v.to(DEVICE) for v in (y, B, C, t))
        found = solve(*given, priors=options["priors"], engine="tensor").h.cpu()
    assert_close(found, solve(y, B, C, t, priors=options["priors"]).h)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: (Sparse(torch.ones(7)), Sparse()), ValueError, "weight of h's prior has length 7"),
        (lambda: (Sparse(), Dense(centre=[1, 2])), ValueError, "centre of m's prior .* 50"),
        (lambda: Sparse([1.0, -2.0]), ValueError, "weight must not be negative, got -2"),
        (lambda: Dense(0), ValueError, "spread must be above zero"),
        (lambda: Dense(float("nan")), ValueError, "spread must be finite"),
        (lambda: Dense(torch.ones(2, 40)), ValueError, "one entry for each coefficient"),
        (lambda: Sparse(), TypeError, "priors must be a pair"),
        (lambda: (Sparse, Sparse), TypeError, "priors must be a pair"),
        (lambda: (Dense(), Learned()), TypeError, "that of m is Learned"),
    ],
)
def test_bad_priors_are_named(make, error, message):
    B, C, data = problems()
    with pytest.raises(error, match=message):
        solve(data.y, B, C, data.t, priors=make())
