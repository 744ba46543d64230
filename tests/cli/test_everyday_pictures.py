"""Pictures as people take them."""

import shutil
from pathlib import Path

import nibabel
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps
from scipy import ndimage

from tests.helpers import HARD, shaded
from torchbh import formats
from torchbh.files import fields, registry

PICTURES = HARD / "pictures"


def grey(path):
    return np.asarray(Image.open(path).convert("L"), "f")


@pytest.fixture
def paged(torchbh):
    def run(source):
        assert torchbh(f"correct {source} -o out.png --page")[0] == 0
        return grey("out.png")

    return run


def test_a_dark_table_stays_dark(paged):
    paper = ndimage.binary_fill_holes(grey(PICTURES / "dark-table.jpg") > 150)
    result, table = paged(PICTURES / "dark-table.jpg"), ~ndimage.binary_dilation(paper, None, 3)
    assert np.median(result[paper]) >= 250 and np.median(result[table]) < 90
    assert (result[table] > 180).mean() < 0.001


@pytest.mark.parametrize("angle", [0, 8])
def test_white_around_a_page_does_not_set_its_white(paged, angle):
    picture = Image.open(PICTURES / "white-border.png").convert("RGB")
    if angle:
        picture = ImageOps.crop(picture, 30).rotate(angle, Image.BICUBIC, True, fillcolor="white")
    picture.save("in.png")
    result = paged("in.png")
    assert np.median(result[grey("in.png") < 200]) >= 245 and result[0, 0] == 255


def test_thin_shadows_go(paged):
    paper = ndimage.grey_closing(paged(PICTURES / "thin-shadows.jpg"), 7)
    assert np.quantile(paper, 0.01) > 235


def test_a_board_comes_out_even_dark_and_legible(paged):
    result = paged(PICTURES / "blackboard.jpg")
    low, high = np.quantile(ndimage.median_filter(result[::4, ::4], 15), [0.01, 0.99])
    assert low > 25 and high < min(100, 1.25 * low)
    lit, shaded = result[100:400, 100:1000], result[400:470, 900:1050]
    assert min(np.quantile(v, 0.99) for v in (lit, shaded)) > 190


def test_heic_is_written_as_jpeg(torchbh):
    Path("in").mkdir()
    shutil.copy(PICTURES / "phone.heic", "in/a.heic")
    code, _, (note,) = torchbh("correct in -o out --page")
    assert code == 0 and "a.jpg" in note and np.quantile(grey("out/a.jpg"), 0.4) > 245
    shutil.copy("out/a.jpg", "in/a.jpg")
    assert torchbh("correct in -o both")[0] == 0 and Path("both/a.heic.jpg").exists()
    assert "must be a folder, or end in" in torchbh("correct in/a.heic -o b.heic")[2][0]


def heic(path, mode, pixels):
    pillow_heif.from_bytes(mode, pixels.shape[1::-1], pixels.tobytes()).save(path, quality=-1)


def test_heic_that_no_jpeg_holds_is_written_as_png(torchbh):
    Path("in").mkdir()
    opaque = np.dstack([255 * shaded(64, 96), np.full((64, 96), 255)]).astype("u1")
    cut_out, deep = opaque.copy(), (65535 * shaded(64, 96)).astype("u2")
    cut_out[:16, :, 3] = 0
    heic("in/opaque.heic", "RGBA", opaque)
    heic("in/cut.heic", "RGBA", cut_out)
    heic("in/grey.heic", "I;16", deep[..., 0])
    heic("in/colour.heic", "RGB;16", deep)
    code, out, notes = torchbh("correct in -o out")
    assert code == 0 and "4 corrected" in out
    assert [v.split(": ")[2] for v in notes if "bits are read as 8" in v] == ["in/colour.heic"]
    assert (np.asarray(Image.open("out/cut.png"))[..., 3] == cut_out[..., 3]).all()
    row = np.asarray(Image.open("out/grey.png"))[5]
    assert row.dtype == np.uint16 and row.std() < 0.2 * deep[5, :, 0].std()
    assert row.mean() == pytest.approx(deep[5, :, 0].mean(), rel=0.15)

    assert "wholly opaque" in torchbh("correct in/opaque.heic -o a.jpg")[2][-1]
    assert abs(grey("a.jpg") - grey("out/opaque.png")).mean() < 1
    assert "only opaque" in torchbh("correct in/cut.heic -o b.jpg")[2][0]


@pytest.mark.parametrize("orientation", [1, 3, 6, 7])
def test_heic_keeps_its_orientation_and_profile(torchbh, orientation):
    pixels = np.full((64, 96, 3), 200, "u1")
    pixels[:24, :24] = 20
    icc, exif = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(), Image.Exif()
    exif[0x0112], exif[0x010F] = orientation, "Phone"
    picture = pillow_heif.from_bytes("RGB", (96, 64), pixels.tobytes())
    picture.info.update(exif=exif.tobytes(), icc_profile=icc)
    picture.save("a.heic")
    Image.fromarray(pixels).save("a.png", exif=exif)
    assert torchbh("correct a.heic -o b.jpg")[0] == 0
    ours, expected = (ImageOps.exif_transpose(Image.open(v)) for v in ("b.jpg", "a.png"))
    assert ((np.asarray(ours) < 100) == (np.asarray(expected) < 100)).mean() > 0.99
    assert ours.info["icc_profile"] == icc and ours.getexif()[0x010F] == "Phone"


def test_a_pdf_is_named_with_a_way_out(torchbh):
    code, _, (error,) = torchbh(f"correct {PICTURES}/scan.pdf -o out")
    assert code == 1 and "pdfimages" in error
    Path("in").mkdir()
    for name in ("scan.pdf", "cells.tif"):
        shutil.copy(PICTURES / name, "in")
    code, _, (note,) = torchbh("correct in -o out")
    assert code == 0 and "scan.pdf" in note and "pdfimages" in note


def test_lines_of_text_are_no_grid(torchbh):
    assert torchbh(f"correct {PICTURES}/whiteboard.jpg -o a.jpg")[::2] == (0, [])
    code, _, (error,) = torchbh(f"correct {PICTURES}/whiteboard.jpg -o b.jpg --tiles auto")
    assert code == 1 and "give its pitch" in error


def test_white_can_stay_white(torchbh):
    source = PICTURES / "white-house.jpg"
    assert any("--only-brighten" in v for v in torchbh(f"correct {source} -o a.jpg")[2])
    notes = torchbh(f"correct {source} -o b.png --only-brighten")[2]
    assert not any("--only-brighten" in v for v in notes)
    assert (grey("b.png") >= grey(source) - 1).all() and grey("b.png").mean() > grey("a.jpg").mean()


def test_three_colours_are_not_three_groups(torchbh):
    three = PICTURES / "three"
    assert torchbh(f"correct {three}/slides -o even --field {three}/blank.tif")[0] == 0
    line = f"--field {three}/blank.tif --dark dark.tif --subtract-dark"
    tifffile.imwrite("dark.tif", tifffile.imread(three / "blank.tif") // 2, photometric="rgb")
    assert torchbh(f"correct {three}/slides -o less {line}")[0] == 0
    for path in (*Path("even").glob("*.tif"), *Path("less").glob("*.tif")):
        assert np.ptp(tifffile.imread(path), axis=(0, 1)).max() <= 3


def test_lasers_get_a_field_each(torchbh):
    code, _, (note,) = torchbh(f"correct {PICTURES}/lasers -o out --shared")
    assert code == 0 and "w1 (6 files), w2 (6 files)" in note


@pytest.mark.parametrize("dead", [0, np.nan])
@pytest.mark.parametrize("scale", [1, 3000])
def test_a_float_flat_may_have_dead_pixels(torchbh, dead, scale):
    flat, cells = (tifffile.imread(PICTURES / v) for v in ("flat-with-zeros.tif", "cells.tif"))
    tifffile.imwrite("flat.tif", np.where(flat > 0, scale * flat, dead).astype("f"))
    code, _, (note,) = torchbh(f"correct {PICTURES}/cells.tif -o a.tif --field flat.tif --float")
    assert code == 0 and f"{(flat == 0).sum():,} value(s) got no light" in note
    expected = cells / np.where(flat > 0, flat, 1)
    np.testing.assert_allclose(tifffile.imread("a.tif"), expected, rtol=0.02)


def test_a_head_is_found_in_bright_noise(torchbh):
    assert torchbh(f"correct {PICTURES}/mp2rage.nii.gz -o a.nii")[0] == 0
    before, after = (nibabel.load(v).get_fdata() for v in (PICTURES / "mp2rage.nii.gz", "a.nii"))
    brain = (np.mgrid[-1:1:48j, -1:1:48j, -1:1:48j] ** 2).sum(0) < 0.45**2
    assert np.log(after[brain]).std() < 0.35 * np.log(before[brain]).std()


def test_a_mosaic_may_be_nifti(torchbh):
    assert torchbh(f"correct {PICTURES}/sheet.nii.gz -o a.nii --tiles auto")[0] == 0
    before, after = (
        nibabel.load(v).get_fdata().reshape(6, 40, 6, 40, -1).mean((0, 2, 4))
        for v in (PICTURES / "sheet.nii.gz", "a.nii")
    )
    assert after.std() < 0.3 * before.std()


def test_a_field_of_one_capture_serves_its_channels(torchbh):
    """As fields were stored before `--group` kept channels apart."""
    Path("in").mkdir()
    for name in ("a_w1", "a_w2", "b_w1"):
        tifffile.imwrite(f"in/{name}.tif", np.full((8, 8), 600, "u2"))
    known = np.array([2, 3.0])[:, None, None] * np.ones((8, 8))
    fields.write(Path("f.tif"), known, 0 * known, {"groups": ["a", "b"], "pattern": "^(.)"})
    assert torchbh("correct in -o out --field f.tif")[0] == 0
    assert [tifffile.imread(f"out/{v}.tif")[0, 0] for v in ("a_w2", "b_w1")] == [300, 200]


def test_a_format_of_your_own_is_checked(torchbh, monkeypatch):
    monkeypatch.setitem(registry.FORMATS, ".own", registry.FORMATS["png"])  # undone afterwards
    formats.register(".own", b"OWN", lambda _: np.zeros(3), lambda file, v: file.write(v.tobytes()))
    Path("a.own").write_bytes(b"OWN")
    assert "(H, W)" in torchbh("correct a.own -o b.png")[2][0]
    Image.fromarray((255 * shaded()).astype("u1")).save("a.png")
    assert torchbh("correct a.png -o b.own")[0] == 0 and Path("b.own").stat().st_size == 60 * 90 * 3
    with pytest.raises(ValueError, match="already taken"):
        formats.register(".PNG", b"x", print, print)


def test_a_boards_frame_does_not_dim_its_chalk(paged):
    ImageOps.expand(Image.open(PICTURES / "blackboard.jpg"), 40, "#b3b3b3").save("in.png")
    assert np.quantile(paged("in.png")[140:440, 140:1040], 0.99) > 190
