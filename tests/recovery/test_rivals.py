"""Problems with a second answer, or with a model that y contradicts."""

import pytest
import torch
from torch.testing import assert_close

from benchmarks import kinds
from tests.helpers import problems, quietly
from torchbh import ConvergenceWarning, recover
from torchbh.dictionaries import dct, gaussian
from torchbh.operators import BlockDiagonal, Fourier, Identity, Repeated
from torchbh.priors import Dense, Sparse
from torchbh.synthetic import recovery_error

F64, C128 = torch.float64, torch.complex128
DENSE = Dense(), Dense()


def spikes(*shape, used):
    sizes = torch.randn(shape, dtype=F64).sign() * (0.5 + torch.rand(shape))
    return sizes * (torch.rand(shape).argsort() < used)


def noisy(y, level):
    return y + level * y.abs().square().mean(-1, True).sqrt() * torch.randn_like(y)


def sensors(atoms, snapshots):
    return Repeated(Identity(len(atoms)), snapshots), BlockDiagonal(atoms, snapshots)


def test_the_rival_is_returned_and_signs_can_rule_it_out():
    B, (h, m) = gaussian(80, 6, seed=0, dtype=F64), torch.randn(2, 3, 6, dtype=F64)
    C = B @ torch.linalg.qr(torch.randn(6, 6, dtype=F64)).Q
    y = (h @ B.T) * (m @ C.T)
    with pytest.warns(ConvergenceWarning, match="3 of 3 .* rival_h"):
        fit = recover(y, B, C, "unknown", priors=DENSE)
    assert_close((fit.rival_h @ B.T) * (fit.rival_m @ C.T), y)
    ours, theirs = (
        recovery_error(fit.h, fit.m, h, m),
        recovery_error(fit.rival_h, fit.rival_m, h, m),
    )
    assert ours.minimum(theirs).max() < 1e-8 and fit.undetermined_h.any(-1).all()

    fit = recover(y, B, C, (h @ B.T).sign(), priors=DENSE)
    assert fit.trusted.all() and fit.rival_h.isnan().all() and not fit.undetermined_h.any()


def test_dictionaries_that_differ_by_less_than_the_noise_can_change_places():
    B, (h, m) = gaussian(80, 30, seed=0, dtype=F64), spikes(2, 4, 30, used=3)
    C = B + 0.01 * gaussian(80, 30, seed=1, dtype=F64)
    assert not quietly(noisy((h @ B.T) * (m @ C.T), 0.03), B, C, "unknown").trusted.any()


@pytest.mark.parametrize(("change", "settles"), [(0, False), (0.003, False), (0.3, True)])
def test_delayed_copies_of_a_code_must_differ_by_more_than_the_noise(change, settles):
    code, (h, m) = torch.randn(64, dtype=C128), (torch.randn(3, k, dtype=C128) for k in (6, 8))
    copies = torch.stack([code.roll(k) for k in range(8)])
    B, C = Fourier(64, 6), Fourier(64)(copies + change * torch.randn_like(copies)).T
    fit = quietly(noisy(B(h) * (m @ C.T), 0.02), B, C, priors=DENSE)
    assert fit.trusted.tolist() == [settles] * 3
    assert not settles or (recovery_error(fit.h, fit.m, h, m) < 3 * fit.error).all()


@pytest.mark.slow
def test_an_exact_fit_gives_way_to_a_shorter_one():
    h, m = torch.randn(8, 6, dtype=F64), spikes(8, 64, used=4)
    fit = quietly(Fourier(64, 6)(h) * Fourier(64)(m), Fourier(64, 6), Fourier(64))
    errors = recovery_error(fit.h, fit.m, h.to(C128), m.to(C128))
    assert (errors < 1e-8).sum() >= 6
    # Most have a longer exact factorisation that saves nearly as much, which is a rival.
    assert fit.trusted.any() and errors[fit.trusted].max() < 1e-8


def test_the_best_of_many_near_factorisations_is_not_trusted_unless_it_stands_out():
    case = kinds.draw(335, held_out=True)  # two chirped bands, of which one is perturbed by 0.3%
    fit = quietly(**case.arguments)
    assert fit.trusted.any() and case.errors(fit.h, fit.m)[fit.trusted].max() < 1e-8


def test_the_error_allows_for_a_sensor_that_compresses_its_peaks():
    B, C, data = problems(80, 30, 30, count=8, sparsity=3)
    limit = 3 * data.y.std(-1, keepdim=True)
    fit = recover(limit * (data.y / limit).tanh(), B, C, data.t)
    assert (recovery_error(fit.h, fit.m, data.h, data.m) < 3 * fit.error).all()


def test_a_pair_that_is_all_but_the_same_is_no_rival():
    B, C, data = problems(80, 30, 30, count=4, sparsity=3)
    fit = quietly(noisy(data.y, 0.4), B, C, data.t)
    assert not fit.trusted.all()
    assert not (recovery_error(fit.rival_h, fit.rival_m, fit.h, fit.m) < 0.15).any()


def test_evenly_spaced_antennas_cannot_tell_a_ramp_of_phases_from_a_turn():
    steering = torch.exp(
        2j * torch.pi * torch.outer(*(torch.arange(n, dtype=F64) for n in (24, 36))) / 36
    )
    y = torch.randn(24, dtype=C128).sgn() * (spikes(8, 36, used=2).to(C128) @ steering.T)
    fit = quietly(y.flatten(), *sensors(steering, 8))
    assert not fit.trusted and fit.rival_h.isfinite().all()


@pytest.mark.slow
def test_snapshots_that_are_all_but_copies_mislead_nobody():
    atoms, h = gaussian(32, 64, seed=2, dtype=F64), (0.3 * torch.randn(4, 32, dtype=F64)).exp()
    m = spikes(4, 1, 64, used=3) * (1 + 0.03 * torch.randn(4, 8, 64))
    fit = quietly(noisy((h[:, None] * (m @ atoms.T)).flatten(1), 0.02), *sensors(atoms, 8))
    assert not fit.trusted.any()


def test_y_contradicts_a_prior_that_is_ten_times_too_narrow():
    B, C = dct(96, 8, dtype=F64) * 96**0.5, gaussian(96, 96, seed=1, dtype=F64)
    centre = torch.eye(8, dtype=F64)[0]
    h, m = centre + 0.05 * torch.randn(4, 8), spikes(4, 96, used=5)
    y = noisy((h @ B.T) * (m @ C.T), 0.05)
    with pytest.warns(ConvergenceWarning, match="4 of 4 .* contradicts"):
        recover(y, B, C, priors=(Dense(0.005, centre=centre), Sparse()))
    fit = recover(y, B, C, priors=(Dense(0.05, centre=centre), Sparse()))
    assert (recovery_error(fit.h, fit.m, h, m) < 3 * fit.error).all()


def test_a_narrow_prior_on_compressible_snapshots_shows_in_the_error():
    case = kinds.draw(1023, held_out=True)
    fit = quietly(**case.arguments)
    assert (case.errors(fit.h, fit.m) < 3 * fit.error).all()


def test_a_fault_that_all_snapshots_share_does_not_average_out():
    h = 1 + 0.025 * torch.randn(16, dtype=F64)
    y = noisy((h * (1 + 0.01 * torch.randn(16))).tile(12), 0.005)
    priors = Dense(0.025, centre=1.0), Sparse()
    fit = quietly(y, *sensors(dct(16, 16, dtype=F64), 12), priors=priors)
    assert (fit.h / h).log().std() < 3 * fit.error


def test_one_frame_with_a_stated_spread_is_no_worse_than_ignoring_the_gain():
    C, m = gaussian(96, 96, seed=1, dtype=F64), spikes(2, 96, used=5)
    h = 1 + 0.01 * torch.randn(2, 96, dtype=F64)
    fit = recover(h * (m @ C.T), Identity(96), C, priors=(Dense(0.01, centre=1.0), Sparse()))
    errors = recovery_error(fit.h, fit.m, h, m)
    assert (errors < recovery_error(torch.ones_like(h), m, h, m)).all()
    assert fit.trusted.all() and (errors < 3 * fit.error).all()


def test_rows_where_a_gain_is_at_its_centre_count():
    atoms, m = gaussian(32, 64, seed=2, dtype=F64), spikes(3, 6, 64, used=3)
    h = 1 + 0.2 * spikes(3, 32, used=3)
    y = noisy((h[:, None] * (m @ atoms.T)).flatten(1), 0.005)
    fit = recover(y, *sensors(atoms, 6), priors=(Sparse(centre=1.0), Sparse()))
    assert fit.trusted.all() and recovery_error(fit.h, fit.m, h, m.flatten(1)).max() < 0.01


def test_a_masked_antenna_and_a_drowned_snapshot_are_marked():
    atoms, gains = torch.randn(32, 64, dtype=C128).sgn(), torch.randn(32, dtype=C128).sgn()
    Y = gains * (spikes(12, 64, used=3).to(C128) @ atoms.T)
    Y = Y + 0.02 * Y.std() * torch.randn_like(Y)
    Y[4] += 30 * Y.std() * torch.randn(32, dtype=C128)
    alive = torch.arange(32) != 5
    fit = recover(Y.flatten(), *sensors(atoms, 12), mask=alive.tile(12))
    assert fit.trusted and fit.h[5] == 0 and fit.undetermined_h.equal(~alive)
    assert fit.outliers.view(12, 32)[4].equal(alive) and fit.outliers.sum() == 31
    assert fit.undetermined_m.view(12, 64).any(-1).nonzero().tolist() == [[4]]
    assert (fit.h / gains)[alive].abs().log().std() < 0.02


def test_sources_between_the_atoms_call_for_a_finer_dictionary():
    places = torch.randn(32, 2, dtype=F64)

    def steering(angles):
        return torch.exp(2j * torch.pi * (places @ torch.stack([angles.cos(), angles.sin()])))

    Y = torch.stack([steering(6.28 * v) @ v.sgn().to(C128) for v in torch.rand(6, 3, dtype=F64)])
    atoms = steering(torch.arange(32, dtype=F64) * torch.pi / 16)
    with pytest.warns(ConvergenceWarning, match="finer dictionary"):
        recover((torch.randn(32, dtype=C128).sgn() * Y).flatten(), *sensors(atoms, 6))


def test_what_is_too_large_is_refused_before_anything_is_written_out(monkeypatch):
    monkeypatch.setattr("torchbh.problem.snapshots.written_out", None)
    with pytest.raises(ValueError, match=r"writes C out, needs about .* GB.*BranchHull.tuned"):
        recover(torch.ones(10**6) + 0j, Fourier(10**6, 2), Fourier(10**6))


def test_a_blind_start_needs_no_table_of_all_pairs_of_columns():
    B, C, data = problems(60, 3000, 3000, count=1, sparsity=1)
    fit = recover(data.y, B, C, "unknown")
    assert recovery_error(fit.h, fit.m, data.h, data.m) < 1e-9


@pytest.mark.slow
def test_the_judge_finds_no_misplaced_trust():
    counts = kinds.counted(range(2, 8), held_out=False)
    assert counts["Trusted"] >= 20 and not counts["Trusted, and off by over 3 `error`"]
