"""What has gone wrong with other versions of our libraries, and on other people's machines."""

import _thread
import errno
import os
import re
import shutil
import signal
import threading
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from PIL import Image
from scipy.sparse.linalg import splu
from torch.testing import assert_close

from benchmarks.exact import calibration
from tests.helpers import HARD, ROOT, assert_optimal, picture_program, problems, python, shaded
from torchbh import recover, solve
from torchbh.exact import compiled
from torchbh.exact.compiled import driver, loading
from torchbh.exact.newton.ordering import dissection_order
from torchbh.plumbing import devices
from torchbh.problem import inputs, maps
from torchbh.problem.blocks import Blocks
from torchbh.vision.page import PageField

FOR_FILES = ["tifffile", "imagecodecs", "pillow_heif", "nibabel", "h5py"]


def test_both_compiled_kernels_build_and_are_right():
    B, C, data = problems(noise=0.05, count=2)
    assert compiled.load("driver") and compiled.load("fronts")
    assert_optimal(solve(data.y, B, C, data.t, engine="compiled"), data.y, B, C, data.t)
    y, B, C, P = picture_program(14, 15)
    assert_optimal(solve(y, B, C, P=P), y, B, C, torch.ones_like(y), P=P)


def fill(matrix, rank):
    order = np.argsort(rank)
    return splu(matrix[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=0).L.nnz


@pytest.mark.parametrize("kind", ["grid", "grid and hub", "pieces"])
def test_the_ordering_keeps_a_factor_sparse(kind):
    line = scipy.sparse.diags_array([-1.0, 4, -1], offsets=[-1, 0, 1], shape=(48, 48))
    matrix = scipy.sparse.kronsum(line, line)
    if kind == "grid and hub":
        ones = np.full((48 * 48, 1), 1e-3)
        matrix = scipy.sparse.block_array([[np.eye(1), ones.T], [ones, matrix]])
    elif kind == "pieces":
        matrix = scipy.sparse.block_diag([matrix, line, scipy.sparse.eye_array(9), np.eye(30) + 1])
    matrix = scipy.sparse.csr_array(matrix)
    rank = dissection_order(*(v.astype(np.int64) for v in matrix.nonzero()), matrix.shape[0])
    assert sorted(rank) == list(range(matrix.shape[0]))
    assert (
        fill(matrix, rank) < 1.25 * splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).L.nnz
    )


def test_bounds_that_are_equal_pass_their_gradient_on():
    low = torch.rand(1, 4, 4, dtype=torch.float64, requires_grad=True)
    lit = torch.rand(1, 8, 8, dtype=torch.float64)
    assert torch.autograd.gradcheck(lambda v: PageField(v, v, 1.0).on(lit), low)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with warnings.catch_warnings(action="ignore"), loading._locked(tmp_path / "cache"):
        (tmp_path / "ran").touch()
    assert (tmp_path / "ran").exists()


def test_a_damaged_cache_is_noticed_before_it_is_loaded(tmp_path):
    for name in ("kernel.nbi", "kernel.1.nbc", "fronts.nbi"):
        (tmp_path / name).write_bytes(bytes(range(256)) * 40)
    loading._seal(tmp_path)
    assert loading._is_sound(tmp_path)
    with (tmp_path / "kernel.1.nbc").open("r+b") as file:
        file.seek(4096)
        file.write(bytes(512))
    assert not loading._is_sound(tmp_path)


def test_any_failure_of_the_compiled_engine_gives_one_warning(monkeypatch):
    def fail():
        raise RuntimeError("Attribute 'noinline' does not apply")

    monkeypatch.setattr(driver, "build", fail)
    monkeypatch.setattr(compiled, "_loaded", {})
    B, C, data = problems()
    with pytest.warns(RuntimeWarning, match="noinline.*tensor engine") as caught:
        assert (
            solve(data.y, B, C, data.t).converged.all()
            and recover(data.y, B, C, data.t).trusted.all()
        )
    assert len(caught) == 1 and "noinline" in compiled.status()


@pytest.mark.parametrize("engine", ["compiled", "tensor"])
def test_what_cannot_fit_is_refused(engine, monkeypatch):
    monkeypatch.setattr(devices, "free_memory", lambda _: 10**9)
    B, C, data = problems(20, 8000, 8000, count=1)
    with pytest.raises(
        ValueError, match=r"solve.* needs about \d.* GB of memory, and 1 GB are free"
    ):
        solve(data.y, B, C, data.t, norm="l2", engine=engine)


def test_ctrl_c_does_not_wait_for_a_long_step():
    release = threading.Event()

    def long_step():
        _thread.interrupt_main()
        release.wait(30)

    limits = driver.Limits(0.0, 0.0, 0.0, np.array([9]), 1)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            driver._on_threads(long_step, 1, limits, np.zeros(1), None)
        assert not limits.max_iter[0] and any(v.name == "torchbh" for v in threading.enumerate())
    finally:
        release.set()
        signal.signal(signal.SIGINT, previous)


def test_what_cuda_has_cached_counts_as_free(monkeypatch):
    for name, value in (
        ("mem_get_info", (5, 100)),
        ("memory_reserved", 60),
        ("memory_allocated", 20),
    ):
        monkeypatch.setattr(torch.cuda, name, lambda _, value=value: value)
    assert devices.free_memory(torch.device("cuda")) == 45


@pytest.mark.slow
def test_the_callers_batched_inverse_stays_right(monkeypatch):
    """`torch.set_num_threads` switches MKL's dynamic mode off for good, which breaks it."""
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.setenv(name, "2")
    done = python(
        "-c",
        """
import torch, torchbh
B, C = torch.randn(2, 60, 40, dtype=torch.float64)
data = torchbh.synthetic.sparse_problems(B, C, 1, sparsity=2)
torchbh.recover(data.y, B, C, data.t)
torchbh.solve(data.y, B, C, data.t, engine="tensor")
A = torch.randn(4, 300, 300, dtype=torch.float64)
assert (torch.linalg.inv(A) @ A - torch.eye(300)).abs().max() < 1e-6
""",
    )
    assert done.returncode == 0, done.stderr


def test_the_package_changes_no_setting_of_the_process():
    setter = re.compile(r"torch\.(set_(?!grad_enabled)|manual_seed\(|use_det)|environ\[.*\] =")
    sources = (ROOT / "torchbh").rglob("*.py")
    assert not [path.name for path in sources if setter.search(path.read_text(encoding="utf-8"))]


@pytest.mark.parametrize("snapshots", [12, 70])
def test_sparse_snapshots_are_blocks_at_any_count(snapshots):
    y, B, C = calibration.as_matrices(*calibration.draw(snapshots)[:2]).values()
    held = maps.working_copies(inputs.dictionaries(B, C, None), y)
    assert isinstance(held[1], Blocks)
    assert_close(held[0], torch.from_numpy(B.toarray()))


def without(libraries, code):
    blocked = f"import sys; sys.modules.update(dict.fromkeys({libraries}))"
    done = python("-c", f"{blocked}\nimport torch, torchbh\n{code}")
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_the_core_runs_without_the_libraries_for_files():
    without(
        [*FOR_FILES, "PIL"],
        """
B, C = torch.randn(2, 60, 40)
data = torchbh.synthetic.sparse_problems(B, C, 2, sparsity=2)
assert torchbh.solve(data.y, B, C, data.t).converged.all()
assert torchbh.recover(data.y, B, C, data.t).trusted.all()
torchbh.BranchHull.tuned(B, C)(data.y, data.t)
for layer in (torchbh.ShadingCorrection, torchbh.PageCorrection):
    layer.pretrained()(torch.rand(3, 32, 32))
torchbh.FlatField(torch.ones(4, 4))
""",
    )


@pytest.mark.slow
def test_the_transform_needs_none_of_the_libraries_for_files():
    """torchvision itself needs Pillow."""
    without(
        FOR_FILES,
        """
from PIL import Image
for page in (False, True):
    transform = torchbh.transforms.CorrectShading(page=page)
    assert transform(torch.rand(3, 32, 32)).shape == (3, 32, 32)
    assert transform(Image.linear_gradient("L")).mode == "L"
""",
    )


@pytest.mark.slow
def test_all_else_works_without_pillow_heif(tmp_path):
    (tmp_path / "in").mkdir()
    shutil.copy(HARD / "pictures/phone.heic", tmp_path / "in")
    for suffix in ("png", "jpg", "tif", "webp", "bmp", "ppm"):
        Image.fromarray((255 * shaded()).astype("u1")).save(tmp_path / f"in/a.{suffix}")
    line = ["correct", str(tmp_path / "in"), "-o", str(tmp_path / "out")]
    done = without(["pillow_heif"], f"import torchbh.cli; assert torchbh.cli.main({line}) == 1")
    assert "6 corrected" in done.stdout
    assert done.stderr.endswith("phone.heic: HEIC needs pillow-heif: pip install pillow-heif\n")


@pytest.mark.slow
def test_a_config_in_utf8_under_an_ascii_locale(tmp_path, monkeypatch):
    text = (ROOT / "configs/smoke.yaml").read_text() + "# ρ und λ, für später\n"  # noqa: RUF001
    (tmp_path / "c.yaml").write_text(text, encoding="utf-8")
    for name, value in {
        "LC_ALL": "C",
        "PYTHONCOERCECLOCALE": "0",
        "PYTHONUTF8": "0",
        "PYTHONPATH": str(ROOT),
    }.items():
        monkeypatch.setenv(name, value)
    done = python(
        "-m", "train", "fit", "--config", "c.yaml", "--trainer.max_epochs=1", cwd=tmp_path
    )
    assert done.returncode == 0 and (tmp_path / "runs/smoke/last.ckpt").exists(), done.stderr


@pytest.mark.slow
def test_check_reports_and_compares(torchbh, monkeypatch):
    code, out, _ = torchbh("check")
    assert (
        code == 0
        and out.count("  ok") == 8
        and "ran on Numba kernels" in out
        and torch.__version__.split("+")[0] in out
        and "cache" in out
    )
    monkeypatch.setattr("torchbh.cli.check._jobs", lambda: {"noise": lambda _: torch.randn(9)})
    code, out, _ = torchbh("check")
    assert code == 1 and "DIFFERS" in out
