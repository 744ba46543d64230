import pytest
import torch
from torch.testing import assert_close

from benchmarks.exact import sweep
from benchmarks.reference import cone_solve
from tests.helpers import Hidden, assert_feasible, assert_optimal, distance, first_quick, problems
from torchbh import BranchHull, ConvergenceWarning, Status, solve
from torchbh.operators import DCT2, Differences, Identity, as_matrix
from torchbh.problem import maps

pytestmark = pytest.mark.usefixtures("engine")


@pytest.fixture
def matrix_free(monkeypatch):
    """Treat even small operators as too large to write out."""
    monkeypatch.setattr(maps, "DENSE_COLUMNS", 0)


def test_the_papers_problem_is_recovered(device):
    B, C, data = problems(140, 100, 100, 16, sparsity=5, device=device)
    for solution in (solve(data.y, B, C, data.t), BranchHull(B, C).solve(data.y, data.t)):
        assert solution.converged.all() and distance(solution, data).max() < 1e-10
        assert solution.h.device == B.device


@pytest.mark.slow
def test_near_the_boundary_whatever_ecos_recovers_is_exact():
    pytest.importorskip("ecos")
    B, C, data = problems(60, 120, 120, 30, sparsity=6)
    errors = distance(solve(data.y, B, C, data.t), data)
    by_ecos = [cone_solve(y, B, C, t, solver="ECOS").h for y, t in zip(data.y, data.t, strict=True)]
    recovered = (torch.stack(list(map(torch.from_numpy, by_ecos))) - data.h).norm(dim=-1) < 1e-4
    assert 10 < recovered.sum() < 30 and errors[recovered].max() < 1e-10


@pytest.mark.parametrize(
    ("drawn", "options"),
    [
        ({"sparsity": 20}, {}),
        ({"noise": 0.05}, {"lam": 1.0}),
        ({"flipped": 0.05}, {"lam": 0.5}),
        ({"noise": 0.05}, {"lam": 1e3}),
        ({"noise": 0.05}, {"P": torch.eye(40).diff(dim=0)}),
        ({"noise": 0.05}, {"norm": "l2"}),
        ({"flipped": 0.05}, {"norm": "l2", "lam": 0.7, "P": torch.eye(40).cumsum(0)}),
    ],
    ids=["unrecovered", "noisy", "flipped", "large-lam", "singular-P", "l2", "l2-general"],
)
def test_objective_matches_cvxpy(drawn, options, device):
    B, C, data = problems(count=2, device=device, **drawn)
    options = {k: v.to(B) if isinstance(v, torch.Tensor) else v for k, v in options.items()}
    assert_optimal(solve(data.y, B, C, data.t, **options), data.y, B, C, data.t, **options)


def test_l2_recovers_known_subspaces():
    B, C, data = problems(80, 6, 6, sparsity=6)
    assert distance(solve(data.y, B, C, data.t, norm="l2"), data).max() < 1e-10


def test_total_variation_matrix_free(matrix_free):
    y = torch.linspace(0.5, 1, 8).repeat(8, 1).double()
    y[2:5, 3:6] *= 0.4
    y, B, C, P = y.view(1, 64), Identity(64), DCT2(8, 8, atoms=3), Differences(8, 8, mass=0.1)
    for given in (P, Hidden(as_matrix(P, y))):
        solution = solve(y, B, C, P=given, lam=2.0, tol=1e-5)
        assert_optimal(solution, y, B, C, torch.ones_like(y), rtol=1e-5, P=P, lam=2.0)


def test_matrix_free_recovery_and_infeasibility(matrix_free):
    B, C, data = problems(100, 20, 20, 3)
    data.y[1, ::3] *= -1
    with pytest.warns(ConvergenceWarning):
        solution = solve(data.y, Hidden(B), Hidden(C), data.t)
    assert solution.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.CONVERGED]
    assert distance(solution, data)[::2].max() < 1e-10


@pytest.mark.parametrize("seed", first_quick(range(40), 16))
def test_a_slice_of_the_sweep(seed, engine):
    right = ("feasible, CONVERGED", "infeasible, INFEASIBLE", "infimum of 0, STALLED")
    assert sweep.verdict(seed, engine=engine.replace("auto", "compiled")).startswith(right)


@pytest.mark.parametrize(("dtype", "atol"), [(torch.float64, 1e-10), (torch.float32, 1e-4)])
@pytest.mark.parametrize(("y_scale", "B_scale"), [(1e-12, 1), (1e12, 1e-6), (1, 1e8)])
def test_any_scale_needs_no_tuning(dtype, atol, y_scale, B_scale):
    B, C, data = problems(dtype=dtype)
    solution = solve(y_scale * data.y, B_scale * B, C, data.t)
    assert solution.converged.all() and solution.h.dtype == dtype
    assert_close(solution.h * (B_scale / y_scale) ** 0.5, data.h, atol=atol, rtol=0)


def test_zeros_in_y():
    B, C, data = problems(count=3)
    data.y[0, :9], data.t[0, :4], data.y[2] = 0, 0, 0
    solution = solve(data.y, B, C, data.t)
    assert solution.objective[2] == 0
    assert solution.converged.all()
    assert_feasible(solution, data.y, data.t)
    assert solution.objective[0].item() == pytest.approx(
        cone_solve(data.y[0], B, C, data.t[0]).objective
    )


def test_each_problem_has_its_own_fate():
    B, C, data = problems(100, 20, 20, 5)
    data.y[1, ::3] *= -1
    data.y[2, 0], data.y[3] = torch.inf, data.y[3] * (1 + 0.05 * torch.randn(100))
    with pytest.warns(ConvergenceWarning, match="set lam") as seen:
        together = solve(data.y, B, C, data.t)
    assert len(seen) == 1 and seen[0].filename == __file__
    assert [Status(int(s)).name for s in together.status[1:3]] == ["INFEASIBLE", "NOT_FINITE"]
    assert together.iterations[0] < together.iterations[3] and together.iterations[1] <= 20
    for i in (0, 3, 4):
        assert_close(solve(data.y[i], B, C, data.t[i]).h, together.h[i], atol=1e-9, rtol=0)


def test_batches_broadcast():
    B, C = torch.randn(3, 10, 12).double(), torch.randn(2, 1, 10, 15).double()
    y, lam = torch.randn(10).double(), torch.tensor([0.5, 1, 2]).double()
    for together in (solve(y, B, C, lam=lam), BranchHull(B, C, lam=2.0).solve(y)):
        assert together.status.shape == (2, 3)
        assert_close(together.objective[1, 2], solve(y, B[2], C[1, 0], lam=2.0).objective)
    assert solve(y.expand(0, 10), B[0], C[0, 0]).h.shape == (0, 12)


@pytest.mark.parametrize(("count", "max_iter"), [(4, 3), (200, 3), (200, None)])
def test_running_out_of_iterations_is_said(count, max_iter, engine):
    max_iter = max_iter or {"auto": 34, "tensor": 92}[engine]  # two steps past ADMM
    B, C, data = problems(noise=0.1, count=count)
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        solution = solve(data.y, B, C, data.t, lam=1.0, max_iter=max_iter)
    assert (solution.status == Status.MAX_ITER).all() and (solution.iterations == max_iter).all()


def test_the_gap_bounds_the_true_error():
    B, C, data = problems(noise=0.1)
    rough, exact = (solve(data.y, B, C, data.t, lam=1.0, tol=tol) for tol in (1e-2, None))
    assert (rough.gap <= 1e-2).all() and (1 - exact.objective / rough.objective <= rough.gap).all()


def test_warm_starts(capsys):
    B, C, data = problems(noise=0.05)
    cold = solve(data.y, B, C, data.t, lam=1.0)
    again = solve(data.y, B, C, data.t, lam=1.0, warm_start=cold, progress=True)
    assert again.converged.all() and (again.iterations == 0).all()
    assert "4/4" in capsys.readouterr().err
    y = data.y * (1 + 1e-3 * torch.randn_like(data.y))
    warm, cold = (solve(y, B, C, data.t, lam=1.0, warm_start=start) for start in (cold, None))
    assert_close(warm.objective, cold.objective)
    assert warm.iterations.sum() < cold.iterations.sum()


def test_reduced_precision_settings_change_nothing(device):
    B, C, data = problems(dtype=torch.float32, device=device)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(B.device.type, torch.bfloat16):
            solution = solve(data.y, B, C, data.t)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert solution.converged.all() and distance(solution, data).max() < 1e-4


@pytest.mark.parametrize("engine", ["tensor"], indirect=True)
def test_compile_is_still_accepted():
    B, C, data = problems()
    assert solve(data.y, B, C, data.t, compile=True).h.equal(solve(data.y, B, C, data.t).h)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"t": torch.tensor([1, 2, 1])}, ValueError, "t must hold only the signs"),
        ({"t": torch.tensor([1, 0, 1])}, ValueError, "t is 0 where y is not"),
        ({"t": torch.tensor([True, False, True])}, ValueError, r"t is boolean.*2 \* t - 1"),
        ({"lam": [1.0, -1.0]}, ValueError, "lam must be positive"),
        ({"y": torch.ones(4)}, ValueError, r"y must have shape \(..., 3\)"),
        ({"y": torch.ones(3) * 1j}, TypeError, "y must be real"),
        ({"lam": torch.tensor(0.0)}, ValueError, "lam must be positive"),
        ({"tol": -1.0}, ValueError, "tol must be positive"),
        ({"warm_start": torch.ones(3)}, TypeError, "warm_start must be a Solution"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        solve(**{"y": torch.ones(3), "B": torch.eye(3), "C": torch.eye(3)} | change)


@pytest.mark.parametrize("clean", [0, 3, 200])
def test_a_large_batch_gets_the_optima_of_its_single_problems(clean):
    B, C, data = problems(count=200)
    y = torch.cat([data.y[clean:] * (1 + 0.05 * torch.randn(200 - clean, 60)), data.y[:clean]])
    t = data.t.roll(-clean, 0)
    together = solve(y, B, C, t, lam=1.0)
    assert together.converged.all()
    for i in (0, 100, 199):
        assert_close(solve(y[i], B, C, t[i], lam=1.0).objective, together.objective[i])


@pytest.mark.parametrize("kind", [list, torch.tensor])
def test_several_lam_give_the_path(kind):
    B, C, data = problems(count=1, noise=0.05)
    path = solve(data.y[0], B, C, data.t[0], lam=kind([0.25, 0.5, 2.0]))
    each = [solve(data.y[0], B, C, data.t[0], lam=lam).objective for lam in (0.25, 0.5, 2.0)]
    assert_close(path.objective, torch.stack(each))


def test_a_warm_start_from_other_problems_is_named():
    B, C, data = problems()
    with pytest.raises(ValueError, match="had 60 measurements, and these have 50"):
        solve(
            data.y[:, :50], B[:50], C[:50], data.t[:, :50], warm_start=solve(data.y, B, C, data.t)
        )
