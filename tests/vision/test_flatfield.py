"""One field for many pictures, in Python and from the command line."""

import shutil

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from benchmarks.vision.flatfield import seam_error
from tests.helpers import HARD, files, python
from torchbh import FlatField
from torchbh.synthetic import shaded_scenes
from torchbh.synthetic.scenes import cells
from torchbh.vision import survey

DOWN, ACROSS = torch.meshgrid(torch.linspace(-1, 1, 64), torch.linspace(-1, 1, 80), indexing="ij")
FIELDS = torch.stack([1 / (1 + 0.4 * (DOWN**2 + (ACROSS - 0.3) ** 2)), 1 + 0.3 * DOWN])
FIELDS = FIELDS / FIELDS.mean((1, 2), keepdim=True)
SCENES = shaded_scenes(48, size=(64, 80), source=cells).scenes.view(24, 2, 64, 80) + 0.05
STACK = 1000 * SCENES * FIELDS


def error(field, truth=FIELDS):
    return (torch.as_tensor(field) / truth).log().std((-2, -1)).max()


def test_each_channel_gets_its_own_field():
    flat = FlatField.fit(STACK)
    assert flat.field.shape == flat.dark.shape == FIELDS.shape and error(flat.field) < 0.02
    torch.testing.assert_close(flat(STACK), STACK / flat.field)
    streamed = FlatField.fit(image.numpy().astype(">f4") for image in STACK)
    assert torch.equal(streamed.field, flat.field)
    assert error(FlatField.fit(STACK[:2]).field) < 0.06


def test_pictures_beyond_the_piles_still_count(monkeypatch):
    monkeypatch.setattr(survey, "PILES", 8)
    stray = 5 * (2 + ACROSS).expand(10, 2, -1, -1)
    assert error(FlatField.fit(torch.cat([stray, STACK])).field) < 0.04


def test_empty_tiles_specks_and_bleaching_do_not_mislead():
    stack = STACK * torch.linspace(1, 0.4, 24)[:, None, None, None]
    stack[::3] = 10 * (2 + ACROSS)
    stack[1, :, 5:15, 5:15], stack[2, :, 30:, 40:70], stack[4] = 6e4, 0, 0
    stack[5, :, 20, 20] = torch.nan
    flat = FlatField.fit(stack)
    assert error(flat.field) < 0.03 and flat(stack).isnan().sum() == 2


@pytest.mark.parametrize("shape", [(64, 80), (24, 64, 80), (24, 1, 64, 80), (1, 2, 64, 80)])
def test_what_is_masked_has_no_say(shape):
    mask = (ACROSS < 0.6).expand(shape)
    first, second = (FlatField.fit(STACK.where(ACROSS < 0.6, v), mask).field for v in (0, 1e6))
    assert torch.equal(first, second) and error(first[..., :60], FIELDS[..., :60]) < 0.02


def test_a_masked_array_hides_its_pixels():
    hidden = (ACROSS >= 0.6).expand_as(STACK)
    stack = np.ma.array(STACK.masked_fill(hidden, 6e4).numpy().astype("u2"), mask=hidden.numpy())
    assert torch.equal(FlatField.fit(stack).field, FlatField.fit(stack.data, ~hidden).field)
    with pytest.raises(ValueError, match="field"):
        FlatField(stack[0] + 1)


def test_the_dark_level_is_given_or_fitted():
    frame = 500 + 50 * ACROSS
    flat = FlatField.fit(STACK + frame, dark=frame)
    assert error(flat.field) < 0.02
    torch.testing.assert_close(flat(STACK + frame), STACK / flat.field + 500)
    torch.testing.assert_close(flat(STACK + frame, subtract_dark=True), STACK / flat.field)
    dimmed = STACK * torch.linspace(0, 1, 24)[:, None, None, None] + 500
    fitted = FlatField.fit(dimmed, dark="fit")
    assert (fitted.dark - 500).abs().max() < 25
    assert error(fitted.field) < 0.04 < error(FlatField.fit(dimmed).field)


@pytest.mark.parametrize("value", [0.0, 7.0])
@pytest.mark.parametrize("dark", [0, "fit"])
def test_constant_pictures_have_a_field_of_one(value, dark):
    flat = FlatField.fit(torch.full((3, 1, 20, 30), value), dark=dark)
    torch.testing.assert_close(flat.field, torch.ones(1, 20, 30), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: FlatField.fit([]), "no pictures"),
        (lambda: FlatField.fit(STACK[0]), r"\(n, C, H, W\)"),
        (lambda: FlatField.fit([STACK[0], STACK[1, :1]]), "picture 1 has shape"),
        (lambda: FlatField.fit(STACK, DOWN > 9), "no pixel counts"),
        (lambda: FlatField.fit(STACK, dark="guess"), "dark"),
        (lambda: FlatField(DOWN), "above zero"),
        (lambda: FlatField(FIELDS)(STACK[..., 1:]), "does not fit"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_field_file_is_a_versioned_hyperstack(tmp_path):
    flat, path = FlatField(FIELDS, 100 + DOWN), tmp_path / "field.tif"
    flat.save(path)
    torch.testing.assert_close(FlatField.load(path).state_dict(), flat.state_dict(), atol=0, rtol=0)
    with Image.open(path) as image:
        assert image.n_frames == 4 and np.array_equal(image, FIELDS[0])
    path.write_bytes(path.read_bytes().replace(b"torchbh_field=1", b"torchbh_field=9"))
    with pytest.raises(ValueError, match="upgrade torchbh"):
        FlatField.load(path)


def test_real_tiles_agree_where_they_overlap(samples):
    tiles = torch.tensor(tifffile.imread(samples.parent / "stacks/brain-tiles.tif").astype("f"))
    corners = np.loadtxt(samples.parent / "stacks/brain-tiles.csv", delimiter=",", skiprows=1)
    for dark, most in ((0, 0.065), ("fit", 0.058)):
        even = FlatField.fit(tiles[:, None], dark=dark)(tiles[:, None])
        assert seam_error(even[:, 0].numpy(), corners[:, 1:]) < most


@pytest.fixture
def plate(tmp_path):
    """Four files, each of six times and two channels, on a dark level of 100."""
    (tmp_path / "in").mkdir()
    for number, part in enumerate(
        (STACK + 100).round().numpy().astype("u2").reshape(4, 6, 2, 64, 80)
    ):
        flavour = {"ome" if number % 2 else "imagej": True}
        if number == 3:
            part = part.swapaxes(0, 1)
        axes = "CTYX" if number == 3 else "TCYX"
        tifffile.imwrite(tmp_path / f"in/{number}.tif", part, metadata={"axes": axes}, **flavour)
    return tmp_path / "in"


def test_shared_is_fit_then_field(torchbh, plate, tmp_path):
    assert torchbh("fit in -o field.tif --offset 100")[0] == 0
    flat = FlatField.load("field.tif")
    assert (
        error(flat.field) < 0.02 and (flat.dark == 100).all() and (tmp_path / "field.png").exists()
    )
    assert torchbh("correct in -o one --field field.tif")[::2] == (0, [])
    assert torchbh("correct in -o two --shared --offset 100")[::2] == (0, [])
    assert files(tmp_path / "one").items() < files(tmp_path / "two").items()
    expected = flat(torch.tensor(tifffile.imread("in/3.tif").astype("f")).transpose(0, 1))
    np.testing.assert_allclose(tifffile.imread("one/3.tif").swapaxes(0, 1), expected, atol=0.51)
    assert torchbh("correct in/3.tif -o f.tif --field field.tif --float --subtract-dark")[0] == 0
    np.testing.assert_allclose(tifffile.imread("f.tif").swapaxes(0, 1), expected - 100, atol=1e-3)


def test_a_time_lapse_keeps_its_course(torchbh, tmp_path):
    shutil.copy(HARD / "pictures/rising-signal.tif", tmp_path / "a.tif")
    assert ["--shared" in note for note in torchbh("correct a.tif -o own.tif")[2]] == [True]
    assert torchbh("correct a.tif -o b.tif --shared")[::2] == (0, [])
    assert torchbh("correct a.tif -o c.tif --shared --float")[::2] == (0, [])
    before, rounded, after = (tifffile.imread(f"{name}.tif").astype(float) for name in "abc")
    bright = before.min(0) > 100
    courses = [v[:, bright] / v[0, bright] for v in (before, after)]
    np.testing.assert_allclose(*courses, rtol=1e-6)
    assert abs(rounded - after).max() <= 0.5


def test_a_saved_field_and_a_blank_frame_apply(torchbh, tmp_path):
    tifffile.imwrite("a.tif", STACK[0, 0].numpy())
    assert torchbh("correct a.tif -o b.tif --save-field")[0] == 0
    tifffile.imwrite("unmarked.tif", tifffile.imread("b.field.tif"))
    for name in ("b.field.tif", "unmarked.tif"):
        assert torchbh(f"correct a.tif -o c.tif --field {name} --overwrite")[0] == 0
        np.testing.assert_allclose(tifffile.imread("c.tif"), tifffile.imread("b.tif"), rtol=1e-5)

    dark = (200 + 20 * DOWN).numpy()
    frames = {
        "a": STACK[0, 0].numpy() + dark,
        "blank": 3e4 * FIELDS[0].numpy() + dark,
        "dark": dark,
    }
    for name, frame in frames.items():
        tifffile.imwrite(f"{name}.tif", frame)
    assert torchbh("correct a.tif -o d.tif --field blank.tif --dark dark.tif")[0] == 0
    np.testing.assert_allclose(tifffile.imread("d.tif"), 1000 * SCENES[0, 0] + 200, rtol=1e-4)


@pytest.mark.parametrize("line", ["fit a.tif -o f.tif", "correct a.tif -o f.tif --shared"])
def test_pictures_without_a_finite_pixel_give_no_field(torchbh, tmp_path, line):
    tifffile.imwrite("a.tif", np.full((5, 20, 30), np.nan, "f"))
    code, _, err = torchbh(line)
    assert code == 1 and "no pixel counts" in err[0] and not (tmp_path / "f.tif").exists()


def test_masks_and_reduced_copies_need_no_field(torchbh):
    with tifffile.TiffWriter("a.tif") as tiff:
        for page in STACK[:2, 0].numpy():
            tiff.write(page, metadata=None)
            tiff.write(page[::2, ::2], subfiletype=1, metadata=None)
        tiff.write(page > 100, photometric="mask", subfiletype=4, metadata=None)
    assert torchbh("correct a.tif -o b.tif --save-field")[0] == 0
    assert torchbh("correct a.tif -o c.tif --field b.field.tif")[0] == 0
    np.testing.assert_allclose(*(tifffile.imread(f"{v}.tif", key=2) for v in "bc"), rtol=1e-5)


@pytest.mark.parametrize(("option", "level"), [("", 30), ("--subtract-dark", 0)])
def test_cmyk_honours_the_dark_level(torchbh, option, level):
    def light(name):
        paper = 255.0 - np.asarray(Image.open(name))
        return paper[..., :3] * paper[..., 3:] / 255

    inks = np.random.default_rng(0).integers(80, 130, (64, 80, 4), dtype="u1")
    Image.frombytes("CMYK", (80, 64), inks.tobytes()).save("a.tif")
    FlatField(FIELDS[0], 30).save("f.tif")
    assert torchbh(f"correct a.tif -o b.tif --field f.tif {option}")[::2] == (0, [])
    expected = (light("a.tif") - 30) / FIELDS[0, ..., None].numpy() + level
    np.testing.assert_allclose(light("b.tif"), expected, atol=1)


@pytest.mark.parametrize(
    "line",
    ["correct in -o out --shared", "correct in -o out --field f.tif", "fit in -o out.tif"],
)
@pytest.mark.parametrize("shape", [(64, 80), (64, 81)])
def test_what_does_not_fit_is_refused_before_any_writing(torchbh, plate, tmp_path, line, shape):
    FlatField(FIELDS).save("f.tif")
    tifffile.imwrite(plate / "odd.tif", np.ones(shape, "u2"))
    before = files(tmp_path)
    code, _, err = torchbh(line)
    assert code == 1 and len(err) == 1 and "odd.tif" in err[0] and files(tmp_path) == before


@pytest.mark.slow
def test_resume_and_every_rank_use_the_very_same_field(torchbh, plate, tmp_path):
    launch = ["--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2", "-m", "torchbh"]
    shutil.copy(plate / "0.tif", plate / "00.tif")
    options = ["correct", plate, "-o", tmp_path / "out", "--shared"]
    assert python("-m", "torch.distributed.run", *launch, *options).returncode == 0
    shutil.copy(plate / "0.tif", plate / "later.tif")
    assert "1 corrected, 5 skipped" in torchbh("correct in -o out --shared --resume")[1]
    results = files(tmp_path / "out")
    assert results["0.tif"] == results["00.tif"] == results["later.tif"]
    assert "without --offset" in torchbh("correct in -o out --shared --resume --offset 9")[2][0]
