"""What goes into `torchbh correct` comes out in the same form, with the same correction."""

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

from tests.helpers import shaded
from torchbh import ShadingCorrection
from torchbh.cli import main
from torchbh.files.images import find_images, read_frames
from torchbh.transforms import CorrectShading

RGB = (255 * shaded()).round().astype(np.uint8)
GREY = RGB[..., 1]
ALPHA = np.random.default_rng(0).integers(1, 256, (*GREY.shape, 1), np.uint8)
TIFF_FORM = ("dtype", "bitspersample", "compression", "predictor", "tile", "photometric")
TIFF_FORM += ("resolution", "resolutionunit", "iccprofile", "description")
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def by_the_layer(pixels):
    images = torch.from_numpy(np.atleast_3d(pixels).astype("f")).movedim(-1, 0)
    return (
        ShadingCorrection.pretrained()(images).detach().movedim(0, -1).numpy().reshape(pixels.shape)
    )


def correct(path, *options, name=None):
    output = path.parent / "out" / (name or path.name)
    assert main(["correct", str(path), "-o", str(output), *map(str, options)]) == 0
    return output


@pytest.mark.parametrize("pixels", [GREY, RGB], ids=["grey", "rgb"])
@pytest.mark.parametrize(
    ("dtype", "scale", "options"),
    [
        ("u1", 1, {"compression": "lzw", "predictor": True}),
        ("u2", 257, {"byteorder": ">"}),
        ("u2", 16, {"bitspersample": 12}),
        ("i2", 100, {"compression": "zlib", "tile": (32, 32)}),
        ("u4", 1e6, {"bigtiff": True}),
        ("f2", 1, {}),
        ("f4", 1e-5, {"compression": "zlib", "predictor": True}),
        ("f8", 1e5, {}),
    ],
)
def test_tiff_keeps_its_form(tmp_path, pixels, dtype, scale, options):
    path = tmp_path / "é 1.TIF"
    tags = {"resolution": (120, 80), "resolutionunit": "centimeter", "iccprofile": ICC}
    tags["photometric"] = "rgb" if pixels.ndim == 3 else "minisblack"
    tifffile.imwrite(
        path, (pixels * float(scale)).astype(dtype), description="mine", **tags, **options
    )
    with tifffile.TiffFile(path) as before, tifffile.TiffFile(correct(path)) as after:
        assert (after.byteorder, after.is_bigtiff) == (before.byteorder, before.is_bigtiff)
        for name in TIFF_FORM:
            assert getattr(after.pages[0], name) == getattr(before.pages[0], name), name
        np.testing.assert_allclose(
            after.asarray().astype(float) / scale, by_the_layer(pixels), atol=0.6
        )


def test_planar_inverted_and_palette_tiffs(tmp_path):
    tifffile.imwrite(
        tmp_path / "p.tif", RGB.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"
    )
    planes = tifffile.imread(correct(tmp_path / "p.tif"))
    np.testing.assert_allclose(planes.transpose(1, 2, 0), by_the_layer(RGB), atol=0.6)

    tifffile.imwrite(tmp_path / "i.tif", 255 - GREY, photometric="miniswhite")
    np.testing.assert_allclose(
        255 - tifffile.imread(correct(tmp_path / "i.tif")), by_the_layer(GREY), atol=0.6
    )

    green = np.outer([0, 257, 0], np.arange(256)).astype("u2")
    tifffile.imwrite(tmp_path / "g.tif", GREY, colormap=green)
    with tifffile.TiffFile(correct(tmp_path / "g.tif")) as after:
        assert (after.pages[0].colormap == green).all()
        np.testing.assert_allclose(after.asarray(), by_the_layer(GREY), atol=0.6)


@pytest.mark.parametrize("flavour", ["imagej", "ome", "shaped"])
def test_stacks_are_corrected_page_by_page(tmp_path, flavour):
    stack = np.stack([GREY, GREY[::-1, ::-1]] * 3).reshape(3, 2, *GREY.shape).astype("u2") * 200
    metadata = {"axes": "ZCYX", "Info": "kept", "Labels": list("abcdef")}
    tifffile.imwrite(tmp_path / "s.tif", stack, metadata=metadata, **{flavour: True})
    with (
        tifffile.TiffFile(tmp_path / "s.tif") as before,
        tifffile.TiffFile(correct(tmp_path / "s.tif")) as after,
    ):
        assert getattr(after, f"{flavour}_metadata") == getattr(before, f"{flavour}_metadata")
        assert after.series[0].axes == "ZCYX"
        np.testing.assert_allclose(after.asarray()[2, 1], by_the_layer(stack[2, 1]), atol=2)
        if flavour == "imagej":
            assert (
                np.diff([page.dataoffsets[0] for page in after.pages]) == stack[0, 0].nbytes
            ).all()


@pytest.mark.parametrize("pixels", [GREY[..., None], RGB], ids=["grey", "rgb"])
@pytest.mark.parametrize("alpha", [False, True])
@pytest.mark.parametrize("scale", [np.uint8(1), np.uint16(257)])
def test_png_keeps_its_depth_and_alpha(tmp_path, pixels, alpha, scale):
    stored = np.dstack([pixels, ALPHA] if alpha else [pixels]) * scale
    imagecodecs.imwrite(tmp_path / "a.png", stored)
    found = np.atleast_3d(imagecodecs.imread(correct(tmp_path / "a.png")))
    assert found.dtype == stored.dtype and found.shape == stored.shape
    colours = pixels.shape[-1]
    np.testing.assert_allclose(found[..., :colours] / scale, by_the_layer(pixels), atol=0.6)
    assert (found[..., colours:] == stored[..., colours:]).all()


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [
        ("P", "png"),
        ("P", "tif"),
        ("CMYK", "tif"),
        ("CMYK", "jpg"),
        ("RGB", "JPEG"),
        ("RGBA", "tif"),
    ],
)
def test_colour_models_survive(tmp_path, mode, suffix):
    image = Image.fromarray(RGB)
    (image.quantize() if mode == "P" else image.convert(mode)).save(tmp_path / f"a.{suffix}")
    with Image.open(correct(tmp_path / f"a.{suffix}")) as after:
        assert after.mode == mode
        assert abs(np.asarray(after.convert("RGB")) - by_the_layer(RGB)).mean() < 2


@pytest.mark.parametrize("mode", ["P", "L", "RGB"])
def test_transparent_colours_stay_transparent(tmp_path, mode):
    image = Image.fromarray(RGB).quantize() if mode == "P" else Image.fromarray(RGB).convert(mode)
    image.save(tmp_path / "a.png", transparency=image.getpixel((45, 5)))
    with Image.open(tmp_path / "a.png") as before, Image.open(correct(tmp_path / "a.png")) as after:
        alphas = [np.asarray(v.convert("RGBA"))[..., 3] for v in (before, after)]
        assert after.mode == mode and not alphas[0].all() and (alphas[0] == alphas[1]).all()


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_black_and_white_is_left_as_it_is(tmp_path, suffix):
    Image.fromarray(GREY > 100).save(tmp_path / f"a.{suffix}")
    output = correct(tmp_path / f"a.{suffix}", "--save-field", "--side-by-side")
    with Image.open(output) as after:
        assert after.mode == "1" and (np.asarray(after) == (GREY > 100)).all()
    assert (tifffile.imread(output.with_suffix(".field.tif")) == 1).all()
    assert output.with_suffix(".compare.png").exists()


@pytest.mark.parametrize("source", ["jpg", "png", "tif"])
@pytest.mark.parametrize("target", ["jpg", "png", "tif"])
def test_metadata_survives(tmp_path, source, target):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(np.rot90(RGB)).save(
        tmp_path / f"a.{source}",
        exif=exif,
        icc_profile=ICC,
        dpi=(300, 150),
        quality=95 if source == "jpg" else None,
    )
    output = correct(tmp_path / f"a.{source}", name=f"b.{target}")
    (page,) = read_frames(output)
    assert (
        page.orientation == 6 and page.icc == ICC and page.dpi == pytest.approx((300, 150), abs=0.1)
    )
    assert abs(np.rot90(page.pixels, -1) - by_the_layer(RGB)).mean() < 1.5


@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_gives_the_upright_correction(tmp_path, orientation):
    exif, text = Image.Exif(), PngImagePlugin.PngInfo()
    exif[274] = orientation
    text.add_text("Title", "kept")
    Image.fromarray(GREY).save(tmp_path / "a.png", exif=exif, pnginfo=text)
    with Image.open(tmp_path / "a.png") as before, Image.open(correct(tmp_path / "a.png")) as after:
        assert after.text["Title"] == "kept"
        shown = [np.asarray(ImageOps.exif_transpose(image)) for image in (before, after)]
    np.testing.assert_allclose(shown[1], by_the_layer(shown[0]), atol=0.6)


@pytest.mark.parametrize("shape", [(1100, 1500, 1), (2301, 2500, 3)])
def test_large_pictures_get_the_layers_correction(tmp_path, shape):
    pixels = (255 * shaded(*shape).squeeze()).astype(np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", pixels)
    np.testing.assert_allclose(
        tifffile.imread(correct(tmp_path / "a.tif")), by_the_layer(pixels), atol=1
    )


def test_clipping_is_said_and_float_avoids_it(tmp_path, capsys):
    pixels = GREY.copy()
    pixels[40:48, 2:10] = 250
    Image.fromarray(pixels).save(tmp_path / "a.png")
    assert (imagecodecs.imread(correct(tmp_path / "a.png"))[40:48, 2:10] == 255).all()
    assert "--float" in capsys.readouterr().err
    found = tifffile.imread(correct(tmp_path / "a.png", "--float", name="a.tif"))
    assert found.dtype == np.float32 and found.max() > 255


def test_mask_offset_and_extra_outputs(tmp_path):
    pixels, mask = GREY + np.float32(1000), np.ones(GREY.shape, bool)
    pixels[:9, :9], pixels[30, 30], mask[:9, :9] = 1e6, np.nan, False
    tifffile.imwrite(tmp_path / "a.tif", pixels)
    Image.fromarray(mask).save(tmp_path / "mask.png")
    options = ["--mask", tmp_path / "mask.png", "--offset", 1000, "--save-field", "--side-by-side"]
    output = correct(tmp_path / "a.tif", *options)
    field = tifffile.imread(output.with_suffix(".field.tif"))
    expected = ShadingCorrection.pretrained().field(
        torch.from_numpy(pixels)[None], torch.from_numpy(mask), offset=1000
    )
    np.testing.assert_allclose(field, expected[0].detach(), rtol=1e-3)
    np.testing.assert_allclose(tifffile.imread(output), (pixels - 1000) / field + 1000, rtol=1e-6)
    assert imagecodecs.imread(output.with_suffix(".compare.png")).shape[1] > 3 * GREY.shape[1]


def test_real_files_keep_their_form(samples, tmp_path):
    assert main(["correct", str(samples), "-o", str(tmp_path)]) == 0
    for path in find_images(samples):
        (before,), (after,) = read_frames(path), read_frames(tmp_path / path.relative_to(samples))
        for name in ("model", "full_scale", "orientation", "icc"):
            assert getattr(after, name) == getattr(before, name)
        assert (
            after.pixels.shape == before.pixels.shape and after.pixels.dtype == before.pixels.dtype
        )
        assert after.pixels.mean() == pytest.approx(before.pixels.mean(), rel=0.05)


def test_the_flags_the_transform_and_the_layer_agree_on_options(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.png")
    found = imagecodecs.imread(
        correct(tmp_path / "a.png", "--per-channel", "--white", "--max-gain=2.5")
    )
    transform = CorrectShading(per_channel=True, white=True, max_gain=2.5)
    tensor = torch.from_numpy(RGB).movedim(-1, 0)
    expected = (255 * transform.layer(tensor / 255)).clamp(max=255).movedim(0, -1)
    for result in (found, transform(Image.fromarray(RGB)), transform(tensor).movedim(0, -1)):
        np.testing.assert_allclose(np.asarray(result), expected, atol=0.6)


@pytest.mark.parametrize("mode", ["I;16", "I;16L", "I;16B", "I;16N"])
def test_the_transform_keeps_sixteen_bits(mode):
    pixels = (GREY.astype("u2") * 200).astype(">u2" if mode == "I;16B" else "u2")
    result = CorrectShading()(Image.frombytes(mode, GREY.shape[::-1], pixels.tobytes()))
    assert result.mode == mode
    np.testing.assert_allclose(np.asarray(result), by_the_layer(pixels), atol=2)
