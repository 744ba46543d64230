import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchbh import project
from torchbh.admm import hull

methods = pytest.mark.parametrize("method", ["newton", "companion"])


def spread(count, decades=5):
    sign = torch.randn(count, dtype=torch.float64).sign()
    return sign * 10 ** (decades * (2 * torch.rand(count, dtype=torch.float64) - 1))


def papers_projection(x, w, y, t, xi=None):
    """The paper's quartic in w, solved to 50 digits."""
    n = 1 if xi is None else 2
    with mpmath.workdps(50):
        x, w, y, xi = map(mpmath.mpf, (x, w, y, xi or 0))
        if (x + xi) * w * mpmath.sign(y) >= abs(y) and t * w > 0:
            return [float(x), float(w), float(xi)][: n + 1]
        roots = mpmath.polyroots([n, -n * w, 0, y * (x + xi), -y * y], maxsteps=500, extraprec=300)
        real = [r.real for r in roots if abs(r.imag) < 1e-35 * abs(r) and t * r.real > 0]
        best = min(real, key=lambda r: (y / r - x - xi) ** 2 / n + (r - w) ** 2)
        move = (y / best - x - xi) / n
        return [float(x + move), float(best), float(xi + move)][: n + 1]


@pytest.mark.parametrize("slack", [False, True])
def test_both_routes_match_high_precision_roots(slack, device):
    x, w, y, t, xi = spread(200), spread(200), spread(200), spread(200).sign(), spread(200)
    inputs = [x, w, y, t, xi][: 4 + slack]
    rows = [papers_projection(*row) for row in torch.stack(inputs, 1).tolist()]
    expected = torch.tensor(rows, dtype=torch.float64)
    x, w, y, t, *xi = (v.to(device) for v in inputs)
    for method in ("newton", "companion"):
        found = project(x, w, y, t, method, xi=xi[0] if slack else None)
        assert_close(torch.stack(found, 1).cpu(), expected, rtol=1e-11, atol=0)


@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float64, 1e-13), (torch.float32, 5e-6)])
@pytest.mark.parametrize("decades", [0.5, 2, 8])
def test_routes_agree(dtype, rtol, decades):
    x, w, y = (spread(20_000, decades).to(dtype) for _ in range(3))
    assert_close(project(x, w, y), project(x, w, y, method="companion"), rtol=rtol, atol=0)


numbers = st.floats(-1e4, 1e4).map(lambda v: round(v, 6))


@methods
@given(st.lists(numbers, min_size=7, max_size=7), st.sampled_from([-1, 1]))
def test_feasible_idempotent_and_non_expansive(method, values, sign):
    values = torch.tensor(values, dtype=torch.float64)
    points, y, t = values[:6].view(3, 2), values[6], torch.tensor(sign)
    x, w, xi = projected = torch.stack(project(*points[:2], y, t, method, xi=points[2]))
    rounding = 1e-14 * (points.abs().max() + y.abs().sqrt()) * w.abs()
    assert (y.sign() * (x + xi) * w >= y.abs() - rounding).all() and (t * w >= 0).all()
    assert_close(torch.stack(project(x, w, y, t, method, xi=xi)), projected, rtol=1e-9, atol=1e-10)
    assert projected.diff().norm() <= points.diff().norm() + 1e-10


@methods
def test_zero_products_keep_only_the_sign_of_w(method):
    x, w = torch.tensor([1.0, -2, 3, 4]), torch.tensor([-1.0, 2, -3, 4])
    found = project(x, w, torch.zeros(4), torch.tensor([1, 1, 0, -1]), method)
    assert torch.equal(found[0], x) and found[1].tolist() == [0, 2, -3, 0]


@methods
def test_points_inside_do_not_move(method):
    x, w = spread(100), spread(100)
    found = project(x, w, 0.9 * x * w, w.sign(), method)
    assert torch.equal(found[0], x) and torch.equal(found[1], w)


@methods
def test_gradients_match_finite_differences(method):
    inputs = [spread(12, 0.5).requires_grad_() for _ in range(4)]
    t = spread(12).sign()

    def function(x, w, y, xi):
        return *project(x, w, y, t, method, xi=xi), *project(x, w, y, t, method)

    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


@methods
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_are_finite_at_every_edge(method, dtype):
    edges = torch.tensor([0, 1e-30, 1e-8, 1, 2, 1e8], dtype=dtype)
    edges = torch.cat([edges, -edges])
    grid = torch.cartesian_prod(edges, edges, edges).requires_grad_()
    sum(v.sum() for v in project(*grid.T, method=method)).backward()
    assert grid.grad.isfinite().all()


@methods
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
def test_one_bad_entry_spoils_no_other(method, bad):
    clean = torch.randn(3, 8, dtype=torch.float64)
    dirty = clean.clone()
    dirty[[0, 1, 2], [0, 1, 2]] = bad
    found, expected = (torch.stack(project(*v, method=method)) for v in (dirty, clean))
    assert torch.equal(found[:, 3:], expected[:, 3:])


def test_large_inputs_give_what_their_parts_give():
    x, w, y, xi = torch.randn(4, 3, 30_000)
    whole = project(x, w, y[0], xi=xi)
    assert_close(tuple(v[2] for v in whole), project(x[2], w[2], y[0], xi=xi[2]))


def test_shapes_broadcast_and_dtype_is_kept():
    x, w = project(torch.randn(5, 3).half().T, torch.randn(2, 1, 1).half(), torch.ones(5).half())
    assert x.shape == w.shape == (2, 3, 5) and x.dtype == torch.float16


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"x": torch.ones(3, dtype=torch.complex64)}, TypeError, "x must be real"),
        ({"w": [1.0]}, TypeError, "w must be a torch.Tensor"),
        ({"y": torch.ones(4)}, ValueError, r"y \(4,\)"),
        ({"method": "roots"}, ValueError, "method must be one of"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        project(**dict.fromkeys("xwy", torch.ones(3)) | change)


def test_the_eigenvalue_iteration_alone_matches_lapack():
    a, b = torch.stack([spread(2000, 3), spread(2000, 3)]).sort(0, descending=True).values
    b = torch.minimum(b, 1 / a.clamp(min=1))
    matrices = torch.diag(torch.ones(3, dtype=torch.float64), -1).repeat(2000, 1, 1)
    matrices[:, 0, 0], matrices[:, 0, 2], matrices[:, 0, 3] = a, -b, 1
    roots = torch.linalg.eigvals(matrices)
    found = hull.companion_root(hull.closed_form_start(a, b), a, b)
    assert_close(found, (roots.real - roots.imag.abs()).amax(-1), rtol=1e-4, atol=0)


@pytest.mark.slow
@methods
def test_compiles_whole_and_exports(method):
    class Projection(torch.nn.Module):
        def forward(self, given):
            return project(*given, method=method)

    given = torch.randn(3, 20, requires_grad=True)
    compiled = torch.compile(Projection(), fullgraph=True, backend="aot_eager")
    for twin in (compiled, torch.export.export(Projection(), (given,)).module()):
        assert_close(twin(given), project(*given))
