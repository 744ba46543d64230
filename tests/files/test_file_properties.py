"""With a field of 1, a file comes out as it went in. With damage, it is refused by name."""

import logging

import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, PngImagePlugin

from tests.helpers import HARD, files, first_quick
from torchbh.files import fields, images

SIZE = (35, 50)
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b"<x:xmpmeta xmlns:x='adobe:ns:meta/'/>"
MOVED = {"StripOffsets", "TileOffsets", "StripByteCounts", "TileByteCounts"}
MODES = {
    "png": ["1", "L", "LA", "P", "RGB", "RGBA", "I;16"],
    "jpg": ["L", "RGB", "CMYK"],
    "webp": ["RGB", "RGBA"],
    "bmp": ["1", "L", "P", "RGB"],
    "pnm": ["1", "L", "RGB", "I;16"],
    "tif": ["1", "L", "LA", "P", "PA", "RGB", "RGBA", "CMYK", "I;16", "I", "F"],
}


@pytest.fixture
def unchanged(torchbh, tmp_path):
    """Corrects with a field of 1. Returns the notes."""
    fields.write(tmp_path / "one.tif", np.ones((1, *SIZE)), np.zeros((1, *SIZE)))

    def run(source, target):
        code, _, notes = torchbh(f"correct {source} -o {target} --field one.tif")
        assert code == 0, notes
        return " ".join(notes)

    return run


def pick(rng, *options):
    return options[rng.integers(len(options))]


def draw_tiff(rng, path):
    dtype = np.dtype(pick(rng, "u1", "u1", "u2", "u2", "i1", "i2", "u4", "i4", "f2", "f4", "f8"))
    model, colours = pick(rng, ("minisblack", 1), ("miniswhite", 1), ("rgb", 3), ("separated", 4))
    extras = pick(rng, [], [], ["unassalpha"], ["unspecified"], ["unassalpha", "unspecified"])
    options = {
        "compression": pick(rng, None, "lzw", "zlib", "packbits", "zstd", "lzma"),
        "byteorder": pick(rng, "<", ">"),
        "bigtiff": rng.random() < 0.3,
        **pick(rng, {}, {"tile": (16, 32)}, {"rowsperstrip": 6}),
    }
    options["predictor"] = options["compression"] in ("lzw", "zlib") and rng.random() < 0.5
    shape = (pick(rng, 1, 1, 3), *SIZE, colours + len(extras))
    if dtype.kind == "f":
        model, pixels = "rgb" if colours == 3 else "minisblack", rng.normal(size=shape)
        shape = (*shape[:-1], (colours if colours == 3 else 1) + len(extras))
        pixels = pixels[..., : shape[-1]]
    else:
        high = np.iinfo(dtype).max
        if dtype.kind == "u" and dtype.itemsize < 4 and not options["compression"]:
            options["bitspersample"] = pick(rng, *[(2, 4, 8), (10, 12, 14, 16)][dtype.itemsize - 1])
            high = 2 ** options["bitspersample"] - 1
        pixels = rng.integers(np.iinfo(dtype).min, high, shape, endpoint=True)
    if shape[-1] > 1:
        options["planarconfig"] = pick(rng, "contig", "separate")
    pixels = np.moveaxis(pixels, -1, 1) if options.get("planarconfig") == "separate" else pixels
    private = [(286, 5, 1, (3, 2)), (65000, 10, 2, (-1, 3, 5, 7)), (65001, 12, 2, (0.1, 2))]
    private += [(65002, 7, 5, b"\0raw\0"), (315, 2, 0, "someone"), (274, 3, 1, rng.integers(1, 9))]
    tifffile.imwrite(
        path,
        pixels.astype(dtype)[..., 0] if shape[-1] == 1 else pixels.astype(dtype),
        photometric=model,
        extrasamples=extras or None,
        extratags=[tag for tag in private if rng.random() < 0.5],
        iccprofile=pick(rng, None, ICC),
        resolution=(rng.integers(1, 999), 72.5),
        **options,
    )


def draw_by_pillow(rng, path):
    suffix = path.suffix[1:]
    mode, coarse = pick(rng, *MODES[suffix]), rng.integers(0, 256, (2, 3, 4), "u1")
    image = Image.fromarray(coarse).resize(SIZE[::-1], Image.Resampling.BICUBIC)
    if mode in ("I;16", "I", "F"):
        dtype = {"I;16": "u2", "I": "i4", "F": "f4"}[mode]
        image = Image.fromarray(np.asarray(image)[..., 0].astype(dtype) * 201)
    else:
        image = image.convert("RGB").quantize() if mode in ("P", "PA") else image
        image = image.convert(mode)
    exif, text = Image.Exif(), PngImagePlugin.PngInfo()
    exif[271], exif.get_ifd(0x8825)[1] = "maker", "N"
    text.add_text("Title", "kept")
    options = {"icc_profile": ICC, "exif": exif.tobytes(), "xmp": XMP, "dpi": (300, 150)}
    options |= {"png": {"pnginfo": text}, "jpg": {"comment": b"kept", "progressive": True}}.get(
        suffix, {}
    )
    options = {name: value for name, value in options.items() if rng.random() < 0.6}
    if suffix == "tif" and "exif" not in options:
        options["compression"] = "group4" if mode == "1" else pick(rng, "tiff_lzw", "packbits")
    image.save(path, "PPM" if suffix == "pnm" else None, lossless=True, exact=True, **options)


def described(image):
    """What a conversion must keep or name, by the word that names it."""
    dpi = image.info.get("dpi", (0, 0))
    return {
        "ICC": image.info.get("icc_profile"),
        "XMP": image.info.get("xmp"),
        "EXIF": image.getexif().get(271),
        "resolution": round(dpi[0]) == 300 or None,  # Pillow invents others
        "Title": image.info.get("Title"),
        "comment": image.info.get("comment"),
    }


@pytest.mark.parametrize("seed", first_quick(range(150), 60))
def test_a_tiff_keeps_every_sample_and_tag(unchanged, seed):
    draw_tiff(np.random.default_rng(seed), "a.tif")
    assert not unchanged("a.tif", "b.tif")
    with tifffile.TiffFile("a.tif") as old, tifffile.TiffFile("b.tif") as new:
        assert (new.byteorder, new.is_bigtiff) == (old.byteorder, old.is_bigtiff)
        for before, after in zip(old.pages, new.pages, strict=True):
            np.testing.assert_array_equal(after.asarray(), before.asarray(), strict=True)
            was, now = (
                {t.name: t.value for t in page.aspage().tags if t.name not in MOVED}
                for page in (before, after)
            )
            np.testing.assert_equal(now, was)


@pytest.mark.parametrize("seed", first_quick(range(200), 80))
def test_any_format_keeps_or_names_what_it_held(unchanged, torchbh, tmp_path, seed):
    rng = np.random.default_rng(seed)
    source = pick(rng, *MODES)
    target = pick(rng, source, pick(rng, *MODES))
    draw_by_pillow(rng, tmp_path / f"a.{source}")
    code, _, notes = torchbh(f"correct a.{source} -o b.{target} --field one.tif")
    if code:
        assert source != target and "holds only" in notes[0]
        return
    with Image.open(f"a.{source}") as old, Image.open(f"b.{target}") as new:
        deep = old.mode in ("I;16", "I", "F")
        before, after = (np.asarray(v if deep else v.convert("RGBA"), float) for v in (old, new))
        assert abs(after - before).mean() <= (0 if target != "jpg" else 4 if old.mode == "1" else 2)
        now = described(new)
        for word, value in described(old).items():
            assert value is None or now[word] == value or word in " ".join(notes), word
        assert source != target or (new.mode == old.mode and "not copied" not in " ".join(notes))


@pytest.mark.parametrize("dtype", ["u1", ">u2", "i8", "f2", "f8", "?"])
@pytest.mark.parametrize("shape", [SIZE, (*SIZE, 1), (*SIZE, 3), (5, *SIZE), (2, 3, *SIZE)])
def test_an_array_keeps_its_shape_and_type(unchanged, dtype, shape):
    array = np.asfortranarray(np.random.default_rng(0).integers(0, 200, shape).astype(dtype))
    np.save("a.npy", array)
    unchanged("a.npy", "b.npy")
    np.testing.assert_array_equal(np.load("b.npy"), array, strict=True)


def small_files(folder):
    rng = np.random.default_rng(0)
    for number, suffix in enumerate([*MODES, "png", "jpg"]):
        draw_by_pillow(rng, folder / f"{number}.{suffix}")
    for number in range(3):
        draw_tiff(rng, folder / f"drawn-{number}.tif")
    np.save(folder / "a.npy", np.ones((9, 9), "u1"))
    for name in ("a.nii", "b.nii.gz"):
        nibabel.Nifti1Image(np.ones((8, 8, 3), "i2"), np.eye(4)).to_filename(folder / name)
    (folder / "deep.png").write_bytes(imagecodecs.png_encode(np.ones((9, 9, 3), "u2")))
    return files(folder) | {
        path.name: path.read_bytes() for path in (HARD / "pictures").glob("*.*")
    }


@pytest.mark.parametrize("seed", first_quick(range(3)))
def test_damage_is_refused_or_harmless(tmp_path, caplog, seed):
    """The reader and writer alone, since the layer's time would allow far fewer cases."""
    caplog.set_level(logging.CRITICAL)
    rng, outcomes = np.random.default_rng(seed), set()
    for name, whole in small_files(tmp_path).items():
        for _ in range(20):
            data = bytearray(whole[: rng.integers(len(whole))] if rng.random() < 0.25 else whole)
            for place in rng.integers(-300, 400, rng.integers(1, 4)) if data else ():
                data[place % len(data)] = pick(rng, 0, 1, 255, rng.integers(256))
            source, target = tmp_path / name, tmp_path / "out" / name
            source.write_bytes(data)
            try:
                kind = images.format_of(source)
                with images.writer(target, kind if images.is_written(kind) else "png") as write:
                    pages = list(images.read_frames(source, 1e6))
                    for page in pages:
                        write(page)
            except images.Refusal:
                outcomes.add("refused")
                assert not files(tmp_path / "out")
            else:
                outcomes.add("written")
                shapes = [page.pixels.shape for page in images.read_frames(target)]
                assert shapes == [page.pixels.shape for page in pages]
                target.unlink()
    assert outcomes == {"refused", "written"}
