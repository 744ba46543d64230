"""`remove_stripes`, on turning discs under known gains."""

import h5py
import numpy as np
import pytest
import torch

from torchbh.presets.stripes import remove_stripes

DISCS = (0.1, 0, 0.55, 1), (0.35, 1, 0.15, 1), (0.3, 3.5, 0.2, 1)  # place, radius and density


def light(columns=256, discs=DISCS):
    u, angle = np.linspace(-1, 1, columns), np.linspace(0, np.pi, 120)[:, None]
    chords = (k * (r**2 - (u - p * np.cos(angle - q)) ** 2).clip(0) ** 0.5 for p, q, r, k in discs)
    return 3e4 * np.exp(-sum(chords))


def counted(even, spread=0.025, faults=1.0, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(even * faults * np.exp(spread * rng.standard_normal(even.shape[1])))


def errors(counts, even):
    logs = np.log(counts.mean(0) / even.mean(0))
    return logs - np.median(logs)


@pytest.mark.parametrize("columns", [127, 250, 254, 255, 256, 510])
def test_every_width_is_evened(columns):
    even = light(columns)
    assert errors(remove_stripes(counted(even)), even).std() < 0.01


@pytest.mark.parametrize("width", [1, 3, 12])
@pytest.mark.parametrize("gain", [0, 0.5, 0.8, 1.6])
def test_dead_weak_and_hot_columns(gain, width):
    even, faults = light(), np.ones(256)
    faults[70 : 70 + width] = faults[150 : 150 + width] = gain if width < 12 else gain**2
    assert abs(errors(remove_stripes(counted(even, faults=faults)), even)).max() < 0.07


@pytest.mark.parametrize("value", [np.nan, np.inf, -1, 65535, "flicker"])
def test_columns_that_do_not_follow_the_light_are_filled_in(value):
    counts, lost = counted(even := light()).astype(float), [0, 90, 91, 200]
    flicker = np.random.default_rng(1).uniform(1e3, 6e4, (120, 4))
    counts[:, lost] = flicker if value == "flicker" else value
    assert abs(np.log(remove_stripes(counts) / even)[:, lost]).max() < 0.08


@pytest.mark.parametrize("levels", [(1, 1.08), (1, 1.15, 1), (1, 0.8, 1.1, 0.9)])
def test_steps_between_modules(levels):
    even, faults = light(), np.array(levels)[np.arange(256) * len(levels) // 256]
    assert errors(remove_stripes(counted(even, 0.01, faults)), even).std() < 0.012


@pytest.mark.parametrize("spread", [0.001, 0.005, 0.025])
@pytest.mark.parametrize(("wall", "density"), [(0.01, 4), (0.04, 2), (0.7, 2)])
def test_a_tube_on_the_axis_is_not_taken_for_gains(wall, density, spread):
    even = light(discs=((0, 0, 0.7, density), (0, 0, 0.7 - wall, -density), *DISCS[1:]))
    for seed in range(4):
        counts = counted(even, spread, seed=seed)
        assert errors(remove_stripes(counts), even).std() < errors(counts, even).std()


@pytest.mark.parametrize("columns", [21, 33, 256])
def test_an_even_detector_is_left_alone(columns):
    assert np.allclose(remove_stripes(even := light(columns)), even, rtol=1e-3)


def test_a_stack_is_its_rows_in_every_container(tmp_path):
    stack = np.stack([counted(light(65), seed=seed) for seed in range(3)], 1).astype("u2")
    rows = np.stack([remove_stripes(stack[:, i]) for i in range(3)], 1)
    assert rows.dtype == np.float32 and np.array_equal(remove_stripes(stack), rows)
    assert remove_stripes(torch.from_numpy(stack)).equal(torch.from_numpy(rows))
    assert np.allclose(remove_stripes(1e-30 * stack.astype(float)) * 1e30, rows, rtol=1e-5)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["counts"] = stack.astype("f4")
        remove_stripes(file["counts"], out=file["counts"])
        assert np.array_equal(file["counts"], rows)


def test_floats_of_either_byte_order_and_no_complex_ones():
    counts = counted(light(65)).astype("<f4")
    assert np.array_equal(remove_stripes(counts.astype(">f4")), remove_stripes(counts))
    with pytest.raises(TypeError, match="real numbers"):
        remove_stripes(1j * counts, out=counts)


@pytest.mark.filterwarnings("ignore:.*dead columns side by side")
@pytest.mark.parametrize(("disc", "noise"), [((0.05, 0, 0.1, 600), 0), ((0.05, 0, 0.3, 60), 3)])
def test_an_opaque_sample_keeps_its_shadow(disc, noise):
    even = light(discs=[disc])
    counts = counted(even) + np.random.default_rng(0).normal(0, noise, even.shape)
    before, after = counts - even, remove_stripes(counts) - even
    assert after.mean(0).std() < 0.8 * before.mean(0).std() and abs(after).max() < 0.15 * even.max()


def test_a_wide_gap_is_filled_in_with_a_warning():
    counts = counted(light())
    counts[:, 100:130] = 0
    with pytest.warns(UserWarning, match="1 of 1 sinograms have over 21 dead columns"):
        assert remove_stripes(counts).min() > 0


def test_what_is_no_count_is_left_with_a_warning():
    with pytest.warns(UserWarning, match="not their logarithm"):
        assert np.array_equal(remove_stripes(logs := np.log(light() / 4e4)), logs)
    with pytest.raises(ValueError, match=r"\(angles, columns\)"):
        remove_stripes(np.ones(9))
    with pytest.raises(TypeError, match="real numbers"):
        remove_stripes(light() * 1j)
