"""Plates and time lapses: groups of files, lights that differ, baselines, and others' profiles."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from tests.helpers import HARD, files
from torchbh import FlatField

DOWN, ACROSS = np.mgrid[-1:1:64j, -1:1:80j]
LIGHTS = 1 / (1 + 0.6 * (DOWN**2 + ACROSS**2)), np.exp(0.4 * ACROSS)
NAMES = {
    "ImageXpress": "Plate_C0{well}_s1_w{channel}0F2A6C3E-11AB-4C5D-9E8F-0123456789AB.TIF",
    "Yokogawa": "Plate_C0{well}_T0001F003L01A0{channel}Z04C0{channel}.tif",
    "Operetta": "r03c0{well}f01p01-ch{channel}sk1fk1fl1.tiff",
    "Cellomics": "Plate_C0{well}f00d{channel}.TIF",
    "Cellomics, other": "Plate_A0{well}f00o{channel}.TIF",
    "Yokogawa CQ1": "W{well}F001T0001Z01C{channel}.tif",
    "MetaMorph": "cell_w{channel}488_s{well}.TIF",
    "Leica": "Series_z0{well}_ch0{channel}.tif",
}


def cells(rng):
    return 1 + 12 * ndimage.gaussian_filter(1.0 * (rng.random(DOWN.shape) < 0.004), 1.3)


def write_plate(name, channels=(1, 2)):
    rng = np.random.default_rng(channels)
    for channel in channels:
        for well in range(1, 10):
            path = Path("plate", name.format(well=well, channel=channel))
            path.parent.mkdir(parents=True, exist_ok=True)
            tifffile.imwrite(
                path, rng.poisson(2000 * cells(rng) * LIGHTS[channel - 1]).astype("u2")
            )


def error_in(name, channel, folder="out"):
    """Of the field that a file was divided by."""
    name = name.format(well=1, channel=channel)
    field = tifffile.imread(f"plate/{name}") / tifffile.imread(f"{folder}/{name}")
    return np.log(field / LIGHTS[channel - 1]).std()


@pytest.mark.parametrize("name", NAMES.values(), ids=NAMES)
def test_each_makers_channels_get_their_own_fields(torchbh, name):
    write_plate(name)
    code, _, (note,) = torchbh("correct plate -o out --shared")
    assert code == 0 and "each of 2 groups" in note and note.count("(9 files)") == 2
    assert max(error_in(name, 1), error_in(name, 2)) < 0.03


@pytest.mark.parametrize(("pattern", "named"), [("^(.)", "P w1 (9"), (r"_w(\d)", ": 1 (9")])
def test_group_adds_to_the_channels(torchbh, pattern, named):
    write_plate(name := NAMES["ImageXpress"])
    code, _, (note,) = torchbh(f"correct plate -o out --shared --group {pattern}")
    assert code == 0 and named in note and max(error_in(name, 1), error_in(name, 2)) < 0.03


def test_a_well_is_no_channel_and_one_light_gets_no_note(torchbh):
    write_plate("Plate_C0{well}.tif", channels=[1])
    assert torchbh("correct plate -o out --shared")[::2] == (0, [])


def test_two_lights_are_named_and_group_parts_them(torchbh):
    write_plate(name := "dye{channel}/{well}.tif")
    (note,) = torchbh("correct plate -o pooled --shared")[2]
    assert all(word in note for word in ("dye1", "dye2", "--group"))
    assert torchbh(r"fit plate -o field.tif --group dye(\d)")[0] == 0
    assert torchbh("correct plate -o out --field field.tif")[0] == 0
    assert max(error_in(name, 1), error_in(name, 2)) < 0.03
    assert torchbh("correct plate -o one --shared --exclude dye2")[::2] == (0, [])
    assert {Path(name).parts[0] for name in files(Path("one"))} == {"dye1", ".torchbh-shared.tif"}


def test_resume_refuses_files_under_another_light(torchbh):
    write_plate(name := "dye{channel}/{well}.tif", channels=[1])
    torchbh("correct plate -o out --shared")
    before = files(Path("out"))
    write_plate(name, channels=[2])
    code, _, (error,) = torchbh("correct plate -o out --shared --resume")
    assert code == 1 and "dye2" in error and files(Path("out")) == before


def test_resume_takes_more_files_under_the_same_light(torchbh):
    write_plate(name := "{well}.tif", channels=[1])
    torchbh("correct plate -o out --shared --exclude [12].tif")
    assert torchbh("correct plate -o out --shared --resume")[::2] == (0, [])
    assert error_in(name, 1) < 0.03


def test_thumbnails_are_copied_and_a_new_channel_gets_its_own_field(torchbh):
    shutil.copytree(HARD / "pictures/plate", "plate")
    assert torchbh("correct plate -o whole --shared")[0] == 0
    assert torchbh("correct plate -o out --shared --exclude *_w2*")[0] == 0
    assert torchbh("correct plate -o out --shared --resume")[0] == 0
    given, whole, resumed = (files(Path(name)) for name in ("plate", "whole", "out"))
    assert all(whole[name] == resumed[name] for name in given)
    assert all((whole[name] == given[name]) == ("thumb" in name) for name in given)
    for channel in "12":
        before, after = (
            np.median([tifffile.imread(v) for v in Path(folder).glob(f"Run*w{channel}.tif")], 0)
            for folder in ("plate", "whole")
        )
        spreads = [np.log(ndimage.median_filter(v, 9)).std() for v in (before, after)]
        assert spreads[1] < spreads[0] / 5


def test_a_baseline_keeps_the_signals_time_course(torchbh):
    rng, spots = np.random.default_rng(0), np.zeros(DOWN.shape)
    spots[8::16, 8::16] = 1
    spots = ndimage.binary_dilation(spots, iterations=2)
    background, signal = np.linspace(2000, 1000, 12), np.linspace(1500, 3000, 12)
    frames = (background[:, None, None] + signal[:, None, None] * spots) * LIGHTS[0]
    tifffile.imwrite("lapse.tif", rng.poisson(frames).astype("u2"))
    assert torchbh("correct lapse.tif -o out.tif --shared --baseline --float")[0] == 0
    found = tifffile.imread("out.tif")[:, spots].mean(1)
    np.testing.assert_allclose(found / found[0], signal / signal[0], rtol=0.03)
    with Path("out.baseline.csv").open() as file:
        levels = np.array([float(row["baseline"]) for row in csv.DictReader(file)])
    np.testing.assert_allclose(levels / levels[0], background / background[0], rtol=0.01)


def test_profiles_are_read_by_channel_or_refused(torchbh):
    shutil.copytree(HARD / "pictures/profiles", ".", dirs_exist_ok=True)
    tile, flat, dark = (tifffile.imread(v) for v in ("tile.ome.tif", "ffp.tif", "dfp.tif"))
    line = "correct tile.ome.tif --field ffp.tif --dark dfp.tif --subtract-dark -o"
    assert torchbh(f"{line} out.ome.tif")[0] == 0
    np.testing.assert_allclose(tifffile.imread("out.ome.tif"), (tile - dark) / flat, atol=0.51)
    tifffile.imwrite("dfp.tif", dark[:2], photometric="minisblack")
    code, _, (error,) = torchbh(f"{line} other.ome.tif")
    assert code == 1 and "dfp.tif" in error and "channel" in error


def test_a_field_of_several_groups_is_one_of_several_channels(torchbh):
    write_plate(NAMES["Leica"])
    torchbh("fit plate -o field.tif")
    for field, light in zip(FlatField.load("field.tif").field, LIGHTS, strict=True):
        assert np.log(field.numpy() / light).std() < 0.03
