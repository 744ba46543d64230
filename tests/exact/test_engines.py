"""The compiled engine against the tensor engine, and as a guest in other people's processes."""

import concurrent.futures
import os
import shutil
import subprocess
import sys
import textwrap
import warnings

import numba
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.helpers import ROOT, problems, python
from torchbh import BranchHull, ConvergenceWarning, Status, project, solve
from torchbh.exact import admm
from torchbh.exact.compiled import certificate, linalg, loading, projection
from torchbh.exact.compiled.problem import Point as CompiledPoint
from torchbh.exact.compiled.problem import Problem as CompiledProblem
from torchbh.exact.problem import Point, prepare
from torchbh.exact.tensor.certificate import certify
from torchbh.operators import Identity
from torchbh.problem.terms import NORMS

ENGINES = ("compiled", "tensor")
CASES = {
    "clean": {},
    "slack": {"lam": 0.7},
    "l2": {"norm": "l2", "lam": 0.7},
    "P": {"P": torch.eye(40, dtype=torch.float64).cumsum(0), "lam": 2.0},
    "mask": {"mask": torch.arange(60) % 9 > 0, "lam": 0.7},
}


@pytest.mark.parametrize("case", CASES)
def test_both_engines_report_the_same(case):
    B, C, data = problems(count=5, noise=0.05 * (case != "clean"))
    data.y[1, :5], data.y[2], data.y[3, 7] = 0, 0, torch.nan
    with pytest.warns(ConvergenceWarning, match="1 of 5"):
        ours, theirs = (
            solve(7 * data.y, 3 * B, C / 2, data.t, engine=engine, **CASES[case])
            for engine in ENGINES
        )
    assert torch.equal(ours.status, theirs.status)
    assert_close(ours.objective, theirs.objective, rtol=2e-9, atol=0, equal_nan=True)
    for name in ("h", "m", "w", "x", "xi"):
        assert_close(getattr(ours, name), getattr(theirs, name), rtol=0, atol=1e-4, equal_nan=True)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("order", [1, -1])
def test_each_engine_certifies_the_others_result_as_it_stands(case, order):
    (B, C, data), (first, second) = problems(noise=0.05 * (case != "clean")), ENGINES[::order]
    given = {"y": 7 * data.y, "B": 3 * B, "C": C / 2, "t": data.t, **CASES[case]}
    again = solve(**given, engine=second, warm_start=solve(**given, engine=first), tol=2e-9)
    assert again.converged.all() and not again.iterations.any()


def twins(y, B, C, t, P=None, lam=None, norm="l1"):
    """One rescaled problem, as each engine holds it."""
    maps = B, C, Identity(B.shape[1]) if P is None else P
    price = lam and torch.tensor(lam, dtype=torch.float64)
    theirs = prepare(y[None], t[None], maps, (None, None), price, NORMS[norm])[0]
    return theirs, CompiledProblem(
        torch.cat([theirs.B.T, theirs.C.T]).numpy(),
        torch.cat(theirs.lengths[:2]).numpy(),
        B.shape[1],
        np.empty((B.shape[1], 0)) if P is None else theirs.P.T.contiguous().numpy(),
        *(v[0].numpy() for v in (theirs.y.abs(), theirs.t, theirs.st)),
        theirs.lam.item() if lam else 0.0,
        norm == "l2",
    )


@pytest.mark.parametrize("case", ["clean", "slack", "l2", "P"])
@pytest.mark.parametrize("off", [1e-6, 1e-3, 0.3])
def test_both_certificates_find_the_same_gap_away_from_the_optimum(case, off):
    B, C, data = problems(count=1, noise=0.05)
    theirs, ours = twins(data.y[0], B, C, data.t[0], **CASES[case])
    options = CASES[case] | {"lam": ours.lam or None, "P": theirs.P if case == "P" else None}
    found = solve(theirs.y, theirs.B, theirs.C, theirs.t, **options)
    point = Point(found.h, found.m, found.xi, *found.duals)
    point = Point(*(v * (1 + off * torch.randn_like(v)) for v in point))
    repaired, gap = certify(theirs, point, 1e-9)

    unknowns = 2 if case == "clean" else 3
    z, g = torch.cat(point[:unknowns], -1)[0].numpy(), point.g[0, : ours.P.shape[1]].numpy()
    mine = CompiledPoint(z, point.a[0].numpy(), point.b[0].numpy(), g)
    assert certificate.certify(ours, mine, theirs.eps, 1e-9) == pytest.approx(gap.item(), rel=1e-6)
    if gap.isfinite():
        assert_close(torch.from_numpy(z), torch.cat(repaired[:unknowns], -1)[0])


@pytest.mark.parametrize("lam", [None, 0.7])
@pytest.mark.parametrize("widths", [(20, 25), (90, 70)])
def test_the_compiled_admm_is_the_shared_step(lam, widths):
    B, C, data = problems(60, *widths, count=3, noise=0.05)
    with pytest.warns(ConvergenceWarning):
        ours = solve(data.y, B, C, data.t, lam=lam, max_iter=9, engine="compiled")
    for row in range(3):
        problem = twins(data.y[row], B, C, data.t[row], lam=lam)[0].factorised()
        zero = Point(*(problem.y.new_zeros(1, n) for n in (*widths, 60, 60, 60, widths[0])))
        theirs = admm.iterate(problem, zero, 9, 1.0, "newton")
        assert_close(
            [v[row] for v in ours.duals[:2]], [v[0] for v in theirs[3:5]], rtol=0, atol=2e-3
        )


def test_the_compiled_projection_is_the_shared_one():
    p, q = 3 * torch.randn(2, 300, dtype=torch.float64)
    size = 10 ** (4 * torch.rand(300, dtype=torch.float64) - 3)
    nearest, given = projection.nearest, torch.stack([p, q, size]).float()
    compiled = numba.njit(lambda p, q, size: nearest(p, q, size))
    found = torch.tensor([compiled(*v) for v in given.T.tolist()]).T
    assert_close(found.double(), torch.stack(project(*given.double())), rtol=1e-6, atol=0)


@pytest.mark.parametrize("size", [1, 4, 7, 18])
def test_the_linear_algebra_is_numpys(size, monkeypatch):
    monkeypatch.setattr(linalg, "CACHED_FLOATS", 0)
    rng = np.random.default_rng(size)
    X, weight, H = rng.standard_normal((size, 21)), rng.random(21), linalg.square(size, 0)
    linalg.add_gram(H, 0, 0, X, weight, X)
    assert linalg.cholesky(H, len(H))
    x = np.pad(rhs := rng.standard_normal(size), (0, len(H) - size))
    linalg.substitute(H, x)
    np.testing.assert_allclose(x[:size], np.linalg.solve(X * weight @ X.T, rhs), rtol=1e-9)
    assert not linalg.cholesky(-np.eye(4), 4)


def test_threads_and_groups_change_no_optimum():
    B, C, data = problems(count=70, noise=0.05)
    B = torch.stack([B, B.flip(1)])[:, None]
    together = solve(data.y, B, C, data.t, lam=1.0)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        apart = pool.map(lambda y, t: solve(y, B[1, 0], C, t, lam=1.0).objective, data.y, data.t)
        assert_close(together.objective, torch.stack(list(apart)).expand(2, -1), rtol=2e-9, atol=0)


def test_the_engine_is_a_keyword_and_refuses_what_it_cannot_do():
    B, C, data = problems()
    assert BranchHull(B, C).solve(data.y, data.t, engine="compiled").converged.all()
    with pytest.raises(ValueError, match="dense matrices on the CPU"):
        solve(data.y, B, Identity(60), data.t, engine="compiled")
    with pytest.raises(ValueError, match="engine must be one of"):
        solve(data.y, B, C, data.t, engine="numba")


@pytest.mark.parametrize("engine", ENGINES)
def test_unequal_columns_converge(engine):
    statuses = []
    for rng in map(np.random.default_rng, range(12)):
        B, C = rng.standard_normal((2, 50, 16))
        w, x = B @ rng.standard_normal(16), C @ rng.standard_normal(16)
        B, C = (A * 10 ** rng.uniform(-6, 6, 16) for A in (B, C))
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            statuses.append(solve(w * x, B, C, np.sign(w), tol=1e-6, engine=engine).status)
    assert statuses == [Status.CONVERGED] * 12


SETUP = """
import sys, torch, torchbh
B, C = torch.randn(2, 60, 90, dtype=torch.float64)
def run(count=40, **options):
    data = torchbh.synthetic.sparse_problems(B, C, count, sparsity=3, noise=0.05)
    return bool(torchbh.solve(data.y, B, C, data.t, lam=0.1, **options).converged.all())
"""


def script(text):
    solve(torch.ones(2), torch.eye(2), torch.eye(2))  # so that the cache is full
    done = python("-c", SETUP + textwrap.dedent(text))
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.mark.slow
def test_numba_loads_late_and_forked_workers_solve_too():
    assert not script("""
        net, _ = torchbh.BranchHull.tuned(B, C), torchbh.ShadingCorrection.pretrained()
        assert "numba" not in sys.modules and run() and "numba" in sys.modules
        def work(_):
            torch.set_num_threads(1)
            return run() and bool(net(torch.ones(60)).h.isfinite().all())
        loader = torch.utils.data.DataLoader(
            range(4), num_workers=2, collate_fn=work, multiprocessing_context="fork", timeout=60
        )
        assert list(loader) == [True] * 4
    """)


@pytest.mark.slow
def test_without_numba_one_warning_and_the_tensor_engine():
    errors = script("sys.modules['numba'] = None; assert run(2) and run(2)")
    assert errors.count("Numba cannot be loaded") == 1


@pytest.mark.slow
def test_ctrl_c_ends_a_long_batch_and_the_bar_moves():
    errors = script("""
        import _thread, signal, threading, tqdm
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
        refresh = tqdm.tqdm.refresh
        def interrupt_once_begun(bar, *arguments, **options):
            refresh(bar, *arguments, **options)
            if bar.n and not bar.desc:
                bar.desc = "begun"
                _thread.interrupt_main()
        tqdm.tqdm.refresh = interrupt_once_begun
        try:
            run(50_000, progress=True)
        except KeyboardInterrupt:
            assert [t for t in threading.enumerate() if not t.daemon] == [threading.main_thread()]
            sys.exit()
        sys.exit("not interrupted")
    """)
    assert "begun" in errors and "50000/50000" not in errors


def test_an_edit_of_any_source_moves_the_cache(tmp_path, monkeypatch):
    copies = [shutil.copy(source, tmp_path / source.name) for source in loading._SOURCES]
    monkeypatch.setattr(loading, "_SOURCES", copies)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    folders = {loading.folder()}
    for source in loading._SOURCES:
        source.write_text(source.read_text() + "#")
        folders.add(loading.folder())
    assert len(folders) == len(copies) + 1


def test_a_shared_temporary_folder_is_not_trusted(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setenv("HOME", str(tmp_path / "absent"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    own = loading.folder().parent
    assert own.parent == tmp_path
    own.chmod(0o777)
    assert loading.folder() is None


@pytest.mark.slow
def test_ranks_that_start_together_without_a_home_compile_once(tmp_path):
    """The cache that they find is damaged."""
    solve(torch.ones(2), torch.eye(2), torch.eye(2))
    (own := tmp_path / f"torchbh-{os.getuid()}").mkdir(mode=0o700)
    for file in shutil.copytree(loading.folder(), own / loading.folder().name).rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:1000])
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment |= {"HOME": str(tmp_path / "absent"), "TMPDIR": str(tmp_path)}
    command = [sys.executable, "-c", SETUP + "assert run()"]
    ranks = [
        subprocess.Popen(command, cwd=ROOT, env=environment, stderr=subprocess.PIPE, text=True)
        for _ in range(2)
    ]
    lines = [line for rank in ranks for line in rank.communicate(timeout=400)[1].splitlines()]
    assert [rank.returncode for rank in ranks] == [0, 0]
    assert len(lines) == 1 and "happens once" in lines[0]
