"""Sparse programs, the inputs that people have, and what must not be certified."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

from benchmarks.paper.images import synthetic_grains
from benchmarks.reference import cone_solve
from tests.helpers import HARD, Blur, Hidden, assert_optimal, picture_program, problems
from torchbh import BranchHull, ConvergenceWarning, Status, solve
from torchbh.exact import compiled
from torchbh.exact.columns import Columns
from torchbh.exact.newton import Algebra, Side, dissection, gram
from torchbh.operators import Differences, Identity, as_matrix
from torchbh.presets import flatten
from torchbh.problem import maps


def scattered(rows, columns, per_row, seed=0):
    A = scipy.sparse.random_array((rows, columns), density=per_row / columns, rng=seed)
    return (A + scipy.sparse.eye_array(rows, columns)).tocsr()


@pytest.mark.parametrize(
    "P",
    [
        Differences(2, 3),
        Differences(1, 333),
        Differences(23, 17, mass=0.1),
        Differences(9, 70),
        scattered(600, 600, 0.7),
        scattered(300, 300, 20),
        scipy.sparse.eye_array(50),
    ],
)
@pytest.mark.parametrize("batched", [False, True])
def test_every_pattern_solves_its_matrix(P, batched, device, monkeypatch):
    if batched:
        monkeypatch.setattr(gram, "MAX_PAIRS", 0)
        monkeypatch.setattr(dissection, "BATCH_FLOATS", 100)
        monkeypatch.setattr(compiled, "load", lambda name: None)
    (J, K), like = P.shape, torch.empty(0, dtype=torch.float64, device=device)
    net = BranchHull(Identity(K), torch.randn(K, 4).to(like), P)
    B, C, P = maps.working_copies((net.B, net.C, net.P), like)
    ww, xx, d_h, d_m = (0.5 + torch.rand(2, size).to(like) for size in (K, K, J, 4))
    W, algebra = ((ww, xx * 0.1), (xx * 0.1, xx)), Algebra(like)
    factor = algebra.factorise([Side(Columns(B), Columns(P)), Side(Columns(C))], W, (d_h, d_m))

    z, sparse_P, P = torch.randn(2, 3, K + 4).to(like), P, as_matrix(P, like)
    (h, m), W = z.split([K, 4], -1), [[w[:, None] for w in row] for row in W]
    top = W[0][0] * h + W[0][1] * (m @ C.T) + (d_h[:, None] * (h @ P.T)) @ P
    bottom = (W[1][0] * h + W[1][1] * (m @ C.T)) @ C + d_m[:, None] * m
    assert_close(factor.up(factor.down(torch.cat([top, bottom], -1).mT)).mT, z)
    assert not factor.failed.any()
    negative = (d_h * d_h.new_tensor([[1], [-1e6]]), d_m)
    sides, damping = [Side(Columns(B), Columns(sparse_P)), Side(Columns(C))], like.new_zeros(2, 1)
    W = [[w[:, 0] for w in row] for row in W]
    assert algebra.factorise(sides, W, negative, damping).failed.tolist() == [False, True]


@pytest.mark.parametrize("lam", [None, 0.6])
@pytest.mark.parametrize(("height", "width", "mass"), [(14, 20, 0.02), (21, 9, 0.5), (1, 300, 0.1)])
def test_total_variation_matches_cvxpy(height, width, mass, lam, device):
    y, B, C, P = picture_program(height, width, mass=mass, device=device)
    assert_optimal(solve(y, B, C, P=P, lam=lam), y, B, C, torch.ones_like(y), P=P, lam=lam)


def test_a_picture_is_never_written_out_as_a_matrix():
    y, B, C, P = picture_program(48, 40, count=1)
    sizes = []

    class Watch(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            if isinstance(result, torch.Tensor) and result.layout == torch.strided:
                sizes.append(result.numel())
            return result

    with Watch():
        solve(y.requires_grad_(), B, C, P=P, lam=1.0).objective.sum().backward()
    assert max(sizes) < y.numel() ** 2 / 10


def test_a_picture_starts_warm():
    y, B, C, P = picture_program(20, 20)
    first = solve(y, B, C, P=P, tol=1e-6)
    y = y * (1 + 1e-3 * torch.randn_like(y))
    warm, cold = (solve(y, B, C, P=P, tol=1e-6, warm_start=start) for start in (first, None))
    assert_close(warm.objective, cold.objective, rtol=1e-6, atol=0)
    assert warm.iterations.sum() < cold.iterations.sum()


class Offered(Hidden):
    def as_sparse(self):
        return scipy.sparse.csc_matrix(self.matrix.numpy())


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
@pytest.mark.parametrize(
    "convert",
    [
        lambda A: A,
        lambda A: scipy.sparse.coo_matrix(A),
        lambda A: A.toarray()[::-1].astype(">f8")[::-1],
        lambda A: torch.from_numpy(A.toarray()).to_sparse(),
        lambda A: torch.from_numpy(A.toarray()).to_sparse_csr(),
        lambda A: Offered(torch.from_numpy(A.toarray())),
    ],
    ids=["csr_array", "coo_matrix", "numpy", "torch-coo", "torch-csr", "operator"],
)
def test_matrices_of_every_kind(convert):
    B, C, P = (scattered(120, 120, 1, seed) for seed in range(3))
    y = np.random.default_rng(0).integers(1, 200, 120, dtype=np.uint8)
    given = [convert(A) for A in (B, C, P)]
    solution = solve(y, *given[:2], P=given[2], lam=np.array(0.8))
    assert solution.converged and solution.h.dtype == torch.float64
    assert solution.objective.item() == pytest.approx(cone_solve(y, B, C, P=P, lam=0.8).objective)
    expected = BranchHull(*(A.toarray() for A in (B, C, P)), lam=0.8)(y.astype(float))
    found = BranchHull(*given, lam=0.8)(y.astype(float))
    assert_close(found.h, expected.h, rtol=1e-3, atol=1e-3)


def test_sparse_programs_can_be_infeasible():
    B = scipy.sparse.vstack([scipy.sparse.eye_array(200)] * 2)
    t = torch.ones(2, 400)
    t[1, 7] = -1
    with pytest.warns(ConvergenceWarning, match="infeasible"):
        status = solve(torch.ones(400), B, Identity(400), t).status
    assert status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]


def test_a_mask_leaves_measurements_out_whatever_they_hold():
    B, C, data = problems(noise=0.05)
    mask = torch.arange(60) % 7 > 0
    expected = solve(data.y[:, mask], B[mask], C[mask], data.t[:, mask], lam=1.0)
    y, t = data.y.masked_fill(~mask, torch.nan).requires_grad_(), data.t.masked_fill(~mask, 9)
    found = solve(y, B, C, t, lam=1.0, mask=mask.numpy())
    assert_close(found.h, expected.h)
    found.h.sum().backward()
    assert y.grad[:, mask].any() and not y.grad[:, ~mask].any()
    assert BranchHull(B, C)(y, t, mask=mask).h.isfinite().all()


def test_an_operator_keeps_its_complex_buffer():
    _, C, data = problems(30, 20, 25, count=1, noise=0.1)
    kernel = torch.randn(30)
    B = torch.from_numpy(scipy.linalg.circulant(kernel)).double()
    assert_optimal(solve(data.y, Blur(kernel), C, data.t), data.y, B, C, data.t, rtol=1e-5)
    found = BranchHull(Blur(kernel), C).to(torch.float64).solve(data.y, data.t)
    assert_optimal(found, data.y, B, C, data.t, rtol=1e-5)


def test_operators_that_break_their_word_are_named(monkeypatch):
    class Shifted(Hidden):
        def forward(self, z):
            return super().forward(z) + 1

    class Stale(Hidden):
        def as_sparse(self):
            return 2 * self.matrix.to_sparse()

    class Untransposed(Hidden):
        def adjoint(self, u):
            return self(u)

    y, A = torch.ones(5), torch.randn(5, 5)
    for B, message in ((Shifted(A), "must be linear"), (Stale(A), "is not the map")):
        with pytest.raises(ValueError, match=message):
            solve(y, B, A)
    monkeypatch.setattr(maps, "DENSE_COLUMNS", 0)
    with pytest.raises(ValueError, match="its transpose"):
        solve(y, Untransposed(A), A)


@pytest.mark.parametrize("held", ["operator", "dense", "opaque"])
@pytest.mark.parametrize("tol", [None, 0.1])
def test_a_program_without_a_minimiser_shows_no_small_gap(held, tol, monkeypatch):
    given, P = dict(np.load(HARD / "problems/no-minimiser.npz")), Differences(12, 16)
    if held != "operator":
        P = as_matrix(P, torch.empty(0))
    if held == "opaque":
        monkeypatch.setattr(maps, "DENSE_COLUMNS", 0)
        P = Hidden(P)
    with pytest.warns(ConvergenceWarning):
        solution = solve(**given, B=Identity(192), P=P, tol=tol, max_iter=200)
    assert not solution.converged and solution.gap >= 1


def test_columns_of_very_unequal_length(engine):
    solution = solve(**np.load(HARD / "problems/column-scales.npz"))
    assert solution.converged and solution.objective.item() == pytest.approx(10456.15, rel=1e-6)
    given = np.load(HARD / "problems/column-scales-stall.npz")
    solution, reference = solve(**given, tol=1e-6), cone_solve(**given, equilibrate=True)
    assert solution.converged and solution.objective.item() <= reference.objective * (1 + 1e-5)


def test_an_empty_batch_has_no_progress_to_show():
    assert solve(torch.ones(0, 3), torch.eye(3), torch.eye(3), progress=True).h.shape == (0, 3)


def test_the_certified_bessel_preset_finds_the_light():
    grains = torch.from_numpy(synthetic_grains()).view(1, 64, 2, 64, 2).mean((2, 4))
    light = grains / flatten(grains, "bessel", certified=True)
    assert (light / torch.linspace(1, 0.45, 64)).log().std() < 0.05
    with pytest.raises(ValueError, match="no iterations"):
        flatten(grains, certified=True, iterations=5)


def test_the_certified_preset_shows_its_steps_and_refuses_what_cannot_fit(capsys):
    flatten(torch.rand(1, 12, 12), certified=True, progress=True)
    assert "step 5, gap" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"needs about .* GB .* smaller side"):
        flatten(torch.ones(1, 1, 1).expand(1, 10**5, 10**5), certified=True, side=10**5)
