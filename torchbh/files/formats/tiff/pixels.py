"""Between a TIFF page's samples and its strips or tiles."""

import io
import itertools
import math
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import TiffImagePlugin
from tifffile import COMPRESSION, DATATYPE

from torchbh.files.formats.tiff.directory import Directory, Layout, Order, Source
from torchbh.files.frame import Array, Refusal

WIDTH, HEIGHT, BITS, COMPRESSED, PHOTOMETRIC, SAMPLES = 256, 257, 258, 259, 262, 277
_ROWS, _PLANAR, _PREDICTOR, _TILE_WIDTH, _TILE_HEIGHT, _FORMAT = 278, 284, 317, 322, 323, 339
# Tags of the old coding: the order of bits, fax options, JPEG's tables, YCbCr and LERC.
_STALE = (266, 292, 293, _PREDICTOR, 347, *range(512, 522), 529, 530, 531, 50674)
CODING = {WIDTH, HEIGHT, BITS, COMPRESSED, PHOTOMETRIC, SAMPLES, _ROWS, _PLANAR, _FORMAT, *_STALE}
CODING |= {254, 255, 273, 279, 320, _TILE_WIDTH, _TILE_HEIGHT, 324, 325, 338, 532}
_FAX = (COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4)
# The compressions that are written again. The others, mostly lossy, give way to deflate.
KEPT = {COMPRESSION[name] for name in ("NONE", "LZW", "DEFLATE", "PACKBITS", "LZMA", "ZSTD")}
KEPT |= {COMPRESSION.ADOBE_DEFLATE}

Segment = bytes | bytearray | memoryview


def extents(directory: Directory) -> list[tuple[int, int]]:
    """The offset and length of each strip or tile."""
    offsets, lengths = map(directory.get, _extent_tags(directory))
    if offsets is None or lengths is None or offsets.shape != lengths.shape:
        return []
    return list(zip(map(int, offsets.flat), map(int, lengths.flat), strict=True))


def lay_out(directory: Directory, segments: list[Segment], start: int, layout: Layout) -> None:
    """Point the directory at segments that follow one another from `start`."""
    ends = start + np.cumsum([0, *map(len, segments)])
    layout.offset(int(ends[-2]))  # refuses what is out of reach
    for code, values in zip(_extent_tags(directory), (ends[:-1], np.diff(ends)), strict=True):
        directory.set(code, DATATYPE.LONG8 if layout.big else DATATYPE.LONG, values)


def decode(stored: Any, directory: Directory, source: Source) -> Array:
    """(H, W, samples) of a `tifffile.TiffPage`."""
    if len(stored.dataoffsets) < math.prod(stored.chunked):
        raise Refusal("part of its pixel data is missing")
    if stored.compression not in tifffile.TIFF.DECOMPRESSORS and stored.compression not in _FAX:
        name = getattr(stored.compression, "name", f"number {stored.compression}")
        raise Refusal(f"its compression, {name}, is not supported")
    if stored.compression == COMPRESSION.OJPEG:
        return _old_jpeg(stored, source)
    try:  # tifffile misreads some fax codes, and refuses padded strips
        samples = _by_libtiff(directory, source) if stored.compression in _FAX else stored.asarray()
    except (RuntimeError, ValueError):
        samples = _by_libtiff(directory, source)
    shape = stored.imagelength, stored.imagewidth, stored.samplesperpixel
    samples = samples.astype(stored.dtype, copy=False)
    if stored.planarconfig == 2:
        return np.moveaxis(samples.reshape(shape[2], *shape[:2]), 0, -1)
    return samples.reshape(shape)


def _old_jpeg(stored: Any, source: Source) -> Array:
    """Its tables lie elsewhere in the file, so libtiff needs the whole."""
    try:
        image = TiffImagePlugin.TiffImageFile(io.BytesIO(source.read(0, source.size)))
        for _ in range(10**6):
            if image.tag_v2.offset == stored.offset:
                break
            image.seek(image.tell() + 1)
        image.tag_v2.pop(274, None)  # or Pillow would turn it upright
        mode = "RGB" if stored.samplesperpixel > 1 else "L"
        return np.atleast_3d(np.asarray(image.convert(mode)))
    except (EOFError, OSError, SyntaxError, ValueError) as error:
        raise Refusal(
            "its old-style JPEG coding is not supported; convert it with tiffcp"
        ) from error


def _by_libtiff(directory: Directory, source: Source) -> Array:
    alone, layout = Directory([t for t in directory.tags if t.code in CODING]), source.layout
    segments: list[Segment] = [source.read(*extent) for extent in extents(directory)]
    start = len(layout.header(0))
    lay_out(alone, segments, start, layout)
    packed = alone.pack(layout, start + sum(map(len, segments)))
    file = io.BytesIO()
    file.writelines([layout.header(packed.table), *segments, packed.data])
    return imagecodecs.tiff_decode(file.getvalue())


def encode(samples: Array, bits: int, directory: Directory, order: Order) -> list[Segment]:
    """Code (H, W, samples) as the directory's old pixels were, and make its tags agree."""
    (height, width, count), kind = samples.shape, samples.dtype.kind
    compression = directory.number(COMPRESSED, 1)
    compression = compression if compression in KEPT else COMPRESSION.ADOBE_DEFLATE
    packed = bits != 8 * samples.itemsize
    predicted = directory.number(_PREDICTOR, 1) != 1 and not packed
    predicted &= compression not in (COMPRESSION.NONE, COMPRESSION.PACKBITS)
    directory.drop(*_STALE)
    settings = {BITS: [bits] * count, COMPRESSED: [compression], SAMPLES: [count]}
    if predicted:
        settings[_PREDICTOR] = [3 if kind == "f" else 2]
    if kind in "if" or directory.get(_FORMAT) is not None:
        settings[_FORMAT] = [{"i": 2, "f": 3}.get(kind, 1)] * count
    for code, values in settings.items():
        directory.set(code, DATATYPE.SHORT, values)
    for code, size in ((WIDTH, width), (HEIGHT, height)):
        directory.set(code, DATATYPE.LONG, [size])

    def coded(block: Array) -> Segment:
        block = np.ascontiguousarray(block)
        if bits == 1:
            block = np.packbits(block.reshape(len(block), -1), axis=1)
        elif packed:
            run = imagecodecs.packints_encode(block, bits, runlen=block[0].size)
            block = np.frombuffer(run, "u1").reshape(len(block), -1)
        elif predicted and kind == "f":  # which sorts the bytes itself
            block = imagecodecs.floatpred_encode(block, axis=-2)
        else:
            block = imagecodecs.delta_encode(block, axis=-2) if predicted else block
            block = block.astype(block.dtype.newbyteorder(order), copy=False)
        rows = block.reshape(len(block), -1).view(np.uint8)
        if compression == COMPRESSION.PACKBITS:
            return imagecodecs.packbits_encode(rows, axis=-1)
        if compression == COMPRESSION.NONE:
            return rows.reshape(-1).data
        return tifffile.TIFF.COMPRESSORS[compression](rows.reshape(-1))

    if count > 1 and directory.number(_PLANAR, 1) not in (1, 2):  # it meant nothing for one sample
        directory.set(_PLANAR, DATATYPE.SHORT, [1])
    planes = np.split(samples, count, -1) if directory.number(_PLANAR) == 2 else [samples]
    if directory.get(_TILE_WIDTH) is None:
        rows = min(directory.number(_ROWS, height) or height, height)
        directory.set(_ROWS, DATATYPE.LONG, [rows])
        tops = range(0, height, rows)
        return [coded(plane[top : top + rows]) for plane in planes for top in tops]
    rows, columns = directory.number(_TILE_HEIGHT), directory.number(_TILE_WIDTH)
    corners = itertools.product(planes, range(0, height, rows), range(0, width, columns))
    tiles = (plane[top : top + rows, left : left + columns] for plane, top, left in corners)
    return [
        coded(np.pad(tile, ((0, rows - len(tile)), (0, columns - tile.shape[1]), (0, 0))))
        for tile in tiles
    ]


def _extent_tags(directory: Directory) -> tuple[int, int]:
    return (273, 279) if directory.get(324) is None else (324, 325)
