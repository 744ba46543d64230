"""Kinds of file that are easy to damage, read back by libraries that did not write them."""

import io
import logging
import shutil
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from tests.helpers import HARD, files, shaded

RGB = (255 * shaded(64, 96)).round().astype(np.uint8)
GREY = RGB[..., 1]


@pytest.fixture
def correct(torchbh, tmp_path):
    """Returns the input, the output and the notes."""

    def run(name, options="", to=None):
        if not (tmp_path / name).exists():
            shutil.copy(HARD / "pictures" / name, tmp_path)
        code, _, notes = torchbh(f"correct {name} -o out/{to or name} --overwrite {options}")
        assert code == 0, notes
        return tmp_path / name, tmp_path / "out" / (to or name), " ".join(notes)

    return run


def by_pillow(path, mode=None):
    with Image.open(path) as image:
        return np.asarray(image.convert(mode) if mode else image)


def tags(path):
    with tifffile.TiffFile(path) as tiff:
        return {tag.name: tag.value for tag in tiff.pages[0].tags}


def test_a_fax_keeps_the_pixels_that_libtiff_reads(correct):
    for to in ("g4.tif", "g4.png"):
        before, after, _ = correct("g4.tif", to=to)
        assert np.array_equal(by_pillow(before), by_pillow(after))


def test_a_palette_with_soft_edges_keeps_its_colours_and_opacity(correct):
    before, after = (by_pillow(v, "RGBA") for v in correct("soft.png")[:2])
    counts = [len(np.unique(v[v[..., 3] == 255], axis=0)) for v in (before, after)]
    assert counts[1] > 0.8 * counts[0] and np.array_equal(before[..., 3], after[..., 3])


@pytest.mark.parametrize("bits", [2, 4, 10, 12, 14])
def test_packed_samples_keep_their_brightness(correct, tmp_path, bits):
    white = 2**bits - 1
    pixels = (GREY / 255 * white).round().astype("u1" if bits < 8 else "u2")
    tifffile.imwrite(tmp_path / "a.tif", pixels, bitspersample=bits)
    after = correct("a.tif")[1]
    assert tags(after)["BitsPerSample"] == bits
    assert tifffile.imread(after).mean() == pytest.approx(pixels.mean(), rel=0.1)
    shown = by_pillow(correct("a.tif", to="a.png")[1])
    assert shown.mean() / np.iinfo(shown.dtype).max == pytest.approx(pixels.mean() / white, rel=0.1)


def test_compressed_packed_samples_keep_their_depth(correct):
    before, after, _ = correct("lzw12.tif")
    assert (tags(after)["BitsPerSample"], tags(after)["Compression"]) == (12, 5)
    assert by_pillow(after).mean() == pytest.approx(by_pillow(before).mean(), rel=0.01)


def test_rational_tags_are_the_same(correct):
    before, after = (tags(v) for v in correct("rational.tif")[:2])
    assert after["XPosition"] == (3, 2)
    assert after | {"StripOffsets": 0} == before | {"StripOffsets": 0}


def test_a_video_behind_a_photograph_is_kept(correct):
    before, after = (v.read_bytes() for v in correct("motion.jpg")[:2])
    video = before[before.index(b"ftyp") - 4 :]
    assert after.endswith(video) and after != before
    assert "video" in correct("motion.jpg", to="a.png")[2]


@pytest.mark.parametrize(("to", "options"), [("a.tif", ""), ("a.png", ""), ("a.webp", "")])
def test_exif_and_xmp_move_to_other_formats(correct, to, options):
    before, after, _ = correct("phone.jpg", options, to)
    with Image.open(before) as old, Image.open(after) as new:
        assert new.info["xmp"] == old.info["xmp"]
        for block in (0x8769, 0x8825):
            assert new.getexif().get_ifd(block) == old.getexif().get_ifd(block)
        assert new.getexif()[271] == old.getexif()[271]


def test_float_keeps_exif_and_gps(correct):
    before, after, _ = correct("phone.jpg", "--float", "a.tif")
    again = correct("out/a.tif", to="b.tif")[1]
    assert tags(after)["ExifTag"] and tags(again)["ExifTag"] == tags(after)["ExifTag"]
    with Image.open(before) as old:
        assert len(tags(again).get("GPSTag", ())) == len(old.getexif().get_ifd(0x8825))


def test_ome_metadata_agree_with_the_pixels(correct):
    _, after, notes = correct("sig12.ome.tif")
    assert by_pillow(after).max() == 4095 and "clipped" in notes
    text = tags(correct("sig12.ome.tif", "--float")[1])["ImageDescription"]
    assert 'Type="float"' in text and 'SignificantBits="12"' not in text


def test_no_data_is_left_out_and_unchanged(correct):
    before, after = (by_pillow(v) for v in correct("nodata.tif")[:2])
    missing = before == -9999
    assert missing.any() and np.array_equal(after == -9999, missing)
    assert after[~missing].mean() == pytest.approx(before[~missing].mean(), rel=0.01)


def test_premultiplied_colour_stays_below_alpha(correct):
    before, after = (tifffile.imread(v) for v in correct("premult.tif")[:2])
    assert (after[..., :3] <= after[..., 3:]).all() and not np.array_equal(before, after)
    assert np.array_equal(before[..., 3], after[..., 3])


def test_measured_values_keep_their_false_colour_table(correct):
    before, after, _ = correct("fire.ome.tif", "--save-field")
    assert np.array_equal(tags(before)["ColorMap"], tags(after)["ColorMap"])
    expected = by_pillow(before) / by_pillow(after.with_suffix(".field.tif"))
    np.testing.assert_allclose(by_pillow(after), expected.clip(0, 255), atol=0.51)


@pytest.mark.parametrize("options", ["", "--float"])
@pytest.mark.parametrize("given", ["in", "in/z0.ome.tif in/z1.ome.tif in/z2.ome.tif"])
def test_a_set_of_files_keeps_its_companion(torchbh, tmp_path, given, options):
    shutil.copytree(HARD / "pictures/ome-set", tmp_path / "in")
    code, out, _ = torchbh(f"correct {given} -o out {options}")
    old, new = files(tmp_path / "in"), files(tmp_path / "out")
    assert code == 0 and "ignored" not in out and new.keys() == old.keys()
    expected = old["set.companion.ome"].replace(b"uint8", b"float" if options else b"uint8")
    assert new["set.companion.ome"] == expected
    assert tags("out/z1.ome.tif")["ImageDescription"] == tags("in/z1.ome.tif")["ImageDescription"]


@pytest.mark.parametrize("name", ["a_MMStack.tif", "ij-one-ifd.tif", "pyramid.ome.tif"])
def test_stacks_keep_their_axes(correct, name, caplog):
    caplog.set_level(logging.CRITICAL, "tifffile")
    before, after, notes = correct(name)
    with tifffile.TiffFile(before) as old, tifffile.TiffFile(after) as new:
        forms = [[(v.shape, v.axes) for v in tiff.series[0].levels] for tiff in (old, new)]
        assert forms[0] == forms[1] and "--shared" in notes and "not copied" not in notes
        was, now = (tiff.asarray().reshape(-1, 64, 64) for tiff in (old, new))
        assert (was != now).any((1, 2)).all()
        np.testing.assert_allclose(now.mean((1, 2)), was.mean((1, 2)), rtol=0.02)
        for level in new.series[0].levels[1:]:
            side = level.shape[-1]
            means = now.reshape(-1, side, 64 // side, side, 64 // side).mean((2, 4))
            np.testing.assert_allclose(level.asarray(), means, atol=0.51)


@pytest.mark.parametrize("name", ["pa.tif", "padded.tif"])
def test_what_libtiff_reads_is_corrected(correct, name):
    before, after = (by_pillow(v, "RGBA").astype(int) for v in correct(name)[:2])
    assert np.array_equal(before[..., 3], after[..., 3]) and not np.array_equal(before, after)
    assert after.mean() == pytest.approx(before.mean(), rel=0.03)


def test_evenly_lit_cells_are_nearly_unchanged(correct):
    before, after = (by_pillow(v) for v in correct("even-cells-on-black.tif")[:2])
    cells = before > 0.2 * before.max()
    gains = after[cells] / before[cells]
    assert abs(gains - 1).max() < 0.06


def test_a_transparency_mask_and_a_declared_maximum_are_respected(correct, tmp_path):
    pixels = GREY.astype("u2") * 4
    pixels[40:48, 2:10] = 1000
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(pixels, extratags=[(281, "H", 1, 1023)], metadata=None)
        tiff.write(GREY > 100, photometric="mask", subfiletype=4, metadata=None)
    with tifffile.TiffFile(correct("a.tif")[1]) as after:
        assert after.pages[0].asarray().max() == 1023
        assert np.array_equal(after.pages[1].asarray(), GREY > 100)
    assert "the transparency mask" in correct("a.tif", to="a.png")[2]


def test_png_keeps_long_text_profiles_and_background(correct, tmp_path):
    info, profile = PngImagePlugin.PngInfo(), bytes(range(256)) * 8000
    info.add_text("Long", "x" * 3_000_000, zip=True)
    info.add(b"bKGD", struct.pack(">3H", 1, 2, 3))
    info.add(b"sBIT", bytes([5, 5, 5]))
    Image.fromarray(RGB & 0xF8).save(tmp_path / "a.png", pnginfo=info, icc_profile=profile)
    _, after, notes = correct("a.png")
    data = after.read_bytes()
    assert zlib.compress(b"x" * 3_000_000) in data and zlib.compress(profile) in data
    assert b"bKGD\0\1\0\2\0\3" in data and b"sBIT\x08\x08\x08" in data and "sBIT" in notes


@pytest.mark.parametrize(("subsampling", "factors"), [("440", (1, 2)), ("411", (4, 1))])
def test_jpeg_keeps_rare_subsampling(correct, tmp_path, subsampling, factors):
    (tmp_path / "a.jpg").write_bytes(imagecodecs.jpeg8_encode(RGB, 90, subsampling=subsampling))
    with Image.open(correct("a.jpg")[1]) as after:
        assert after.layer[0][1:3] == factors


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp"])
def test_malformed_exif_refuses_nothing(correct, tmp_path, suffix):
    block = b"II*\0\xff\xff\xff\x7f nonsense"
    Image.fromarray(RGB).save(tmp_path / f"a.{suffix}", exif=b"Exif\0\0" + block)
    assert block in correct(f"a.{suffix}")[1].read_bytes()
    assert "EXIF" in correct(f"a.{suffix}", to="a.tif")[2]


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_rows": 1}])
def test_a_jpeg_without_part_of_its_scan_is_reported(torchbh, tmp_path, options):
    whole, noisy = io.BytesIO(), RGB + np.random.default_rng(0).integers(0, 40, RGB.shape, "u1")
    Image.fromarray(noisy).save(whole, "JPEG", quality=95, **options)
    (tmp_path / "a.jpg").write_bytes(whole.getvalue()[: whole.tell() * 2 // 3] + b"\xff\xd9")
    assert "missing" in torchbh("correct a.jpg -o b.jpg")[2][0]


def test_a_folder_of_odd_names(torchbh, tmp_path):
    (tmp_path / "in").mkdir()
    for name in ("a.tif", "b.btf", "c.tf8", "d.lsm", "e.stk", "f.svs", "g.qptiff", "h"):
        tifffile.imwrite(tmp_path / "in" / name, GREY)
    for name in ("a.jpg", "i.mpo"):
        Image.fromarray(RGB).save(tmp_path / "in" / name, "JPEG")
    np.save(tmp_path / "in/times.npy", np.arange(9))
    code, out, _ = torchbh("correct in -o out --save-field")
    assert code == 0 and out == "10 corrected, 0 skipped, 0 failed; 1 other file(s) ignored\n"
    assert {"a.jpg.field.tif", "a.tif.field.tif", "b.field.tif"} < files(tmp_path / "out").keys()


def test_further_pictures_in_a_jpeg_can_still_be_found(correct, tmp_path):
    second = Image.fromarray(RGB[::-1])
    Image.fromarray(RGB).save(tmp_path / "a.mpo", save_all=True, append_images=[second])
    before, after, notes = correct("a.mpo")
    with Image.open(before) as old, Image.open(after) as new:
        old.seek(1), new.seek(1)
        assert old.tobytes() == new.tobytes() and "not corrected" in notes
