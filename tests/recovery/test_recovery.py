import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from benchmarks.exact import calibration
from benchmarks.recovery import draw, least_squares, varied
from tests.accelerator import DEVICE, accelerator
from tests.helpers import HARD, problems
from torchbh import ConvergenceWarning, recover
from torchbh.synthetic import recovery_error


@pytest.mark.parametrize(
    ("name", "most"), [("unequal-columns", 1e-9), ("wrong-t", 1e-9), ("few-noisy", 0.003)]
)
def test_what_the_convex_program_misses(name, most):
    with np.load(HARD / f"problems/{name}.npz") as file:
        fit = recover(*(file[key] for key in "yBCt"))
        truth = (torch.from_numpy(file[key]) for key in ("true_h", "true_m"))
        assert fit.trusted.all() and recovery_error(fit.h, fit.m, *truth).max() < most


def test_outliers_are_named(device):
    B, C, data = problems(80, device=device)
    y = data.y.clone()
    y[:, 3], y[:, 40] = -y[:, 3], 9 * y.abs().max()
    fit = recover(y, B.requires_grad_(), C, data.t)
    assert fit.trusted.all() and not fit.h.requires_grad and fit.h.device == y.device
    assert torch.equal(fit.outliers, y != data.y)
    assert_close((fit.h, fit.m, fit.w * fit.x), (data.h, data.m, data.y))


@pytest.mark.parametrize("kind", ["added", "proportional"])
def test_noise_is_measured_and_costs_what_it_must(kind):
    case = draw(1, 16, **{kind: 0.02})
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fit, weights = recover(*case[:4]), case.y.abs() ** -float(kind == "proportional")
    errors = case.errors(fit)
    assert fit.trusted.sum() > 14 and errors.median() < 1.3 * least_squares(case, weights).median()
    assert fit.noise.median() == pytest.approx(0.02, rel=0.2) and (errors < 3 * fit.error).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"L": 16}, "too few|no sparse pair"),
        ({"L": 60, "columns": 60, "S": 40}, "may not be sparse"),
        ({"columns": 8, "S": 8, "kinds": ("repeated", "gaussian")}, "repeated columns"),
        ({"L": 64, "kinds": ("haar", "haar"), "S": 2}, "non-zero|zeros"),
    ],
)
def test_hopeless_problems_are_not_trusted(options, cause):
    with pytest.warns(ConvergenceWarning, match=cause) as caught:
        fit = recover(*draw(1, 3, **options)[:4])
    assert not fit.trusted.any() and [v.filename for v in caught] == [__file__]


@pytest.mark.slow
def test_many_faint_entries_do_not_pass_for_noise():
    case, is_noisy, _ = varied(20_196)
    with pytest.warns(ConvergenceWarning, match="no sparse pair"):
        fit = recover(*case[:4])
    assert not is_noisy and fit.trusted.sum() > 10 and case.errors(fit)[fit.trusted].max() < 1e-9


def test_copies_of_a_column_that_cancel_are_not_trusted():
    case = varied(30_243)[0]
    with pytest.warns(ConvergenceWarning, match="repeated columns"):
        fit = recover(*case[:4])
    assert not (fit.trusted & (case.errors(fit) > 1e-9)).any()


def test_masks_shapes_and_a_bad_problem():
    B, C, data = problems(dtype=torch.float32)
    y, mask = data.y.clone(), torch.arange(60) > 4
    y[:, :5], y[3, 9] = torch.nan, torch.inf
    with pytest.warns(ConvergenceWarning, match="1 of 4 .* NaN"):
        fit = recover(y.view(2, 2, 60), B, C, data.t.view(2, 2, 60), mask=mask)
    assert fit.trusted.tolist() == [[True, True], [True, False]] and fit.h[1, 1].isnan().all()
    assert_close(fit.h.flatten(0, 1)[:3], data.h[:3], rtol=0, atol=1e-5)


def test_sparse_matrices_and_one_dictionary_for_each_problem():
    B, C, data = problems()
    fit = recover(data.y, scipy.sparse.csr_array(B.numpy()), C.expand(4, -1, -1), data.t)
    assert_close(fit.m, data.m)


def test_sensors_of_reversed_polarity_are_calibrated():
    Y, C, gains = calibration.draw(8)
    polarity = np.where(np.isin(np.arange(64), [5, 20, 41]), -1, 1)
    fit = recover(**calibration.as_operators(Y * polarity, C))
    assert fit.trusted and np.std(np.log(fit.h.numpy() / (gains * polarity))) < 1e-9


@pytest.mark.slow
def test_on_the_pretend_gpu(stays_on_device):
    B, C, data = problems(count=2, flipped=0.03)
    with accelerator():
        fit = recover(*(v.to(DEVICE) for v in (data.y, B, C, data.t)))
        assert fit.h.device == DEVICE
        assert_close(fit.h.cpu(), data.h)


@pytest.mark.slow
def test_the_command(torchbh, tmp_path):
    code, out, _ = torchbh(f"recover {HARD}/problems/wrong-t.npz -o r.npz --plot r.png")
    assert code == 0 and out.startswith("4 of 4 trusted") and (tmp_path / "r.png").exists()
    with np.load("r.npz") as result:
        assert result["format_version"] == 1 and result["outliers"].shape == result["w"].shape
    np.savez("few.npz", **dict(zip("yBCt", draw(1, 2, L=16), strict=False)))
    code, out, (warning,) = torchbh("recover few.npz -o few.mat")
    assert code == 1 and "not trusted" in warning and (tmp_path / "few.mat").exists()
