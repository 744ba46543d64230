"""TIFF, page by page, through tifffile. Tags that do not describe the layout are copied raw."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, RESUNIT

from torchbh.files import palette
from torchbh.files.page import Model, Page, check_size

_MODELS: dict[int, Model] = {
    PHOTOMETRIC.MINISBLACK: "grey",
    PHOTOMETRIC.MINISWHITE: "inverted",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}
_ORIENTATION, _COLORMAP = 274, 320
# The writer makes these anew: layout, resolution, colour map, ICC profile and sample ranges.
_REWRITTEN = {254, 255, 256, 257, 258, 259, 262, 266, 273, 274, 277, 278, 279, 280, 281, 282, 283}
_REWRITTEN |= {284, 292, 293, 296, 317, 320, 322, 323, 324, 325, 338, 339, 340, 341, 347, 529}
_REWRITTEN |= {530, 531, 532, 32997, 32998, 34675, *range(512, 522)}
# These point to other places in the file, so a copy would point nowhere.
_POINTERS = {330: "reduced resolutions", 34665: "EXIF tags", 34853: "GPS tags", 40965: "EXIF tags"}
_POINTERS |= dict.fromkeys(range(33628, 33632), "MetaMorph tags") | {34412: "LSM tags"}
_KEPT_COMPRESSION = {"NONE", "LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "LZMA", "ZSTD"}


def read(file: BinaryIO, max_pixels: float) -> Iterator[Page]:
    with _errors_raised() as check, tifffile.TiffFile(file) as tiff:
        count = len(tiff.pages)
        check()
        planes = (tiff.imagej_metadata or {}).get("images", 1)
        planes = (tiff.stk_metadata or {}).get("NumberPlanes", planes)
        if tiff.is_shaped and (shaped := tiff.shaped_metadata) and shaped[0].get("truncated"):
            planes = count + 1
        if count == 0 or planes > count:
            raise ValueError(f"it declares more planes than its {count} TIFF page(s) describe")
        whole = {"byteorder": tiff.byteorder, "bigtiff": tiff.is_bigtiff}
        for index in range(count):
            page = _read_page(tiff.pages.get(index), max_pixels, tiff.is_imagej)
            page.native["tiff"]["file"] = whole
            yield page


def _read_page(source: Any, max_pixels: float, imagej: bool) -> Page:
    height, width, channels = source.imagelength, source.imagewidth, source.samplesperpixel
    check_size(height * source.imagedepth, width, channels, max_pixels)
    photometric = source.photometric
    if photometric == PHOTOMETRIC.YCBCR and source.compression == COMPRESSION.JPEG:
        photometric = PHOTOMETRIC.RGB  # as the decoder returns it
    if photometric not in (*_MODELS, PHOTOMETRIC.PALETTE):
        raise ValueError(
            f"the colour model {getattr(photometric, 'name', photometric)} is not supported"
        )
    if source.dtype is None or source.dtype.kind not in "buif" or source.imagedepth > 1:
        raise ValueError("only flat pictures with integer or real samples are supported")
    ends = np.add(source.dataoffsets, source.databytecounts)
    if ends.max() > source.parent.filehandle.size:
        raise ValueError("the file is truncated")

    planar = source.planarconfig == PLANARCONFIG.SEPARATE and channels > 1
    pixels = source.asarray()
    pixels = np.moveaxis(pixels, 0, -1) if planar else pixels.reshape(height, width, channels)
    tags = [tag for tag in source.tags.values() if tag.code not in _REWRITTEN]
    kept = getattr(source.compression, "name", None) in _KEPT_COMPRESSION
    options = {
        "compression": source.compression if kept else COMPRESSION.ADOBE_DEFLATE,
        "predictor": source.predictor != 1,
        "tile": (source.tilelength, source.tilewidth) if source.is_tiled else None,
        "extrasamples": source.extrasamples or None,
        "subfiletype": source.subfiletype,
        "extratags": [tag.astuple() for tag in tags if tag.code not in _POINTERS],
        # ImageJ reads an uncompressed stack as one block.
        "contiguous": imagej and source.compression == COMPRESSION.NONE and not source.is_tiled,
    }
    dpi = None
    if all(source.tags.valueof(code, (0, 0))[1] for code in (282, 283)):
        options["resolution"] = source.tags.valueof(282), source.tags.valueof(283)
        options["resolutionunit"] = source.resolutionunit
        dpi = None if source.resolutionunit == RESUNIT.NONE else source.get_resolution(RESUNIT.INCH)

    indexed, colormap = False, source.colormap
    if photometric == PHOTOMETRIC.PALETTE:
        # ImageJ's palettes are lookup tables for display, whatever their colours.
        indexed = not (imagej or source.bitspersample > 8 or palette.is_ramp(colormap.T))
        if indexed:
            colours = (colormap.T >> (8 if colormap.max() > 255 else 0)).astype(np.uint8)
            pixels = colours[pixels[..., 0].view(np.uint8)]
        else:
            options |= {"colormap": colormap, "photometric": photometric}
    elif colormap is not None:  # a lookup table for display, as ImageJ adds to 16-bit pictures
        options["extratags"].append((_COLORMAP, "H", colormap.size, colormap.ravel(), False))

    alpha = bool(source.extrasamples) and source.extrasamples[0] != EXTRASAMPLE.UNSPECIFIED
    model = "rgb" if indexed else _MODELS.get(photometric, "grey")
    # Further grey samples, unless they are alpha, are the channels of a multispectral picture.
    own = {"rgb": 3, "cmyk": 4}.get(model, 1 if alpha else channels)
    packed = 1 < source.bitspersample < 8 * pixels.itemsize and pixels.dtype.kind != "f"
    return Page(
        pixels,
        model,
        extras=pixels.shape[-1] - own,
        alpha=alpha and pixels.shape[-1] > own,
        bits=source.bitspersample if packed and not indexed else None,
        indexed=indexed,
        orientation=int(source.tags.valueof(_ORIENTATION, 1)),
        dpi=dpi,
        icc=source.iccprofile,
        native={"tiff": {"options": options, "planar": planar}},
        dropped=sorted({_POINTERS[tag.code] for tag in tags if tag.code in _POINTERS}),
    )


@contextlib.contextmanager
def writer(file: BinaryIO, *, large: bool) -> Iterator[Callable[[Page], None]]:
    """A function that appends pages. `large` allows for more than 4 GB."""
    with contextlib.ExitStack() as stack:
        tiff: tifffile.TiffWriter | None = None

        def append(page: Page) -> None:
            nonlocal tiff
            if tiff is None:
                whole = page.native.get("tiff", {}).get("file", {}) | (
                    {"bigtiff": True} if large else {}
                )
                tiff = stack.enter_context(
                    tifffile.TiffWriter(file, ome=False, shaped=False, **whole)
                )
            _write_page(tiff, page)

        yield append


def _write_page(tiff: tifffile.TiffWriter, page: Page) -> None:
    native, pixels = page.native.get("tiff", {}), page.pixels
    options: dict[str, Any] = {
        "photometric": next(code for code, model in _MODELS.items() if model == page.model),
        "extrasamples": [EXTRASAMPLE.UNASSALPHA] if page.alpha else None,
        "extratags": [],
    }
    if page.dpi:
        options |= {"resolution": page.dpi, "resolutionunit": RESUNIT.INCH}
    options |= native.get("options", {})
    if page.orientation != 1:
        options["extratags"] = [
            *options["extratags"],
            (_ORIENTATION, "H", 1, page.orientation, False),
        ]
    if page.bits and options.get("compression") == COMPRESSION.NONE:
        options["bitspersample"] = page.bits
    if pixels.dtype.kind == "f" and options.pop("colormap", None) is not None:
        options["photometric"] = PHOTOMETRIC.MINISBLACK
    if page.indexed and not page.alpha:
        index, colours = palette.quantise(pixels)
        colormap = np.zeros((3, 256), np.uint16)
        colormap[:, : len(colours)] = colours.T.astype(np.uint16) * 257
        pixels, options = (
            index[..., None],
            options | {"photometric": "palette", "colormap": colormap},
        )

    if pixels.shape[-1] == 1:
        pixels = pixels[..., 0]
    elif native.get("planar"):
        pixels, options["planarconfig"] = np.moveaxis(pixels, -1, 0), PLANARCONFIG.SEPARATE
    else:
        options["planarconfig"] = PLANARCONFIG.CONTIG
    tiff.write(pixels, iccprofile=page.icc, software=False, metadata=None, **options)


@contextlib.contextmanager
def _errors_raised() -> Iterator[Callable[[], None]]:
    """tifffile only logs a broken chain of pages. Yields a function that raises what it logged."""
    errors: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "TiffPages" in record.getMessage():
            errors.append(record.getMessage().split("> ", 1)[-1])
        return False

    def check() -> None:
        if errors:
            raise ValueError(f"its list of pages is broken: {errors[0]}")

    tifffile.logger().addFilter(collect)
    try:
        yield check
    finally:
        tifffile.logger().removeFilter(collect)
