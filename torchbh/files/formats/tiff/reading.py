"""From a TIFF to pages. Each keeps its whole directory, for the writer to copy."""

import contextlib
import dataclasses
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from torchbh.files import exif, palette
from torchbh.files.formats.tiff import micromanager, pixels, stacks
from torchbh.files.formats.tiff.directory import (
    DESCRIPTION,
    EXIF,
    GPS,
    LEVELS,
    Directory,
    Layout,
    Order,
    Source,
)
from torchbh.files.frame import Array, Frame, Model, Place, Refusal, check_size

MODELS: dict[int, Model] = {
    PHOTOMETRIC.MINISBLACK: "grey",
    PHOTOMETRIC.MINISWHITE: "inverted",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}
XMP, ICC, COLORMAP, MAX_SAMPLE, NODATA = 700, 34675, 320, 281, 42113
_IN_EXIF = {DESCRIPTION, 271, 272, 274, 305, 306, 315, 33432}  # other formats hold these there
_UNDERSTOOD = (pixels.CODING | _IN_EXIF | {282, 283, 296, XMP, ICC}) - {COLORMAP}
# These hold offsets into the file, so a copy would point nowhere.
_POINTERS = dict.fromkeys(range(33628, 33632), "MetaMorph tags") | {34412: "LSM tags"}
_POINTERS |= dict.fromkeys((33471, 33560, 34361, 34362, 34386), "Olympus tags")
_POINTERS |= dict.fromkeys((288, 289), "the list of free space") | {513: "a JPEG thumbnail"}
_REDUCED, _MASK = 1, 4  # bits of NewSubfileType


class Whole(NamedTuple):
    """What belongs to the file, and not to a page."""

    layout: Layout
    name: str = ""
    blocks: micromanager.Blocks | None = None


@dataclasses.dataclass
class Native:
    whole: Whole
    directory: Directory
    floating: bool = False  # whether the samples were
    raw: list[bytes] | None = None  # the strips or tiles of a page that is copied
    reduced: bool = False  # whether it is a small copy of the picture before it
    levels: list["Native"] = dataclasses.field(default_factory=list)


def read(file: BinaryIO, max_pixels: float) -> Iterator[Frame]:
    source, path = Source(file), Path(file.name)
    chain, blocks = source.chain(), micromanager.read(source)
    if chain[0].get(50706) is not None or any(map(_is_mosaic, chain)):
        raise Refusal("camera raw files are not supported; develop it into a TIFF first")
    stack = stacks.describe(chain[0], len(chain), path.parent)
    if blocks:
        planes = blocks.planes([directory.offset for directory in chain])
        stack = stack._replace(planes=stack.planes | planes, declared=1, measured=True)
    if (stamps := chain[0].get(33629)) is not None:  # MetaMorph has one for each plane
        stack = stack._replace(declared=len(stamps), measured=True)

    file.seek(0)
    flavours = dict.fromkeys(("is_ome", "is_lsm", "is_ndpi", "is_scanimage"), False)
    with _silence(), tifffile.TiffFile(file, **flavours) as tiff:  # type: ignore[arg-type]
        reader = _Reader(source, tiff, Whole(source.layout, path.name, blocks), stack, max_pixels)
        count = max(len(chain), stack.declared)
        alone = len(chain) == 1 < count and reader.holds_one_plane(chain[0])
        count, asides = 1 if alone else count, _asides(chain)
        listed = count == len(chain)
        frames = reader.frames(chain, asides) if listed else reader.planes(chain, count)
        for number, frame in enumerate(frames):
            frame.count, frame.asides, frame.place = count, len(asides), Place(z=number)
            if stack.signed and frame.pixels.dtype == np.uint16:
                frame.intercept = -32768.0
            if alone:
                frame.notes.append(f"it speaks of {stack.declared} planes, and holds just one")
            elif plane := stack.planes.get(number):
                frame.place = plane.place
                _respect(frame, plane.bits and 2 ** min(plane.bits, 64) - 1)
            frame.particular += ["Micro-Manager's summary"] * bool(blocks)
            if number == count - 1 and (unclaimed := source.unclaimed(chain[0])):
                frame.lose(f"{unclaimed:,} bytes that no tag refers to")
            yield frame


def _asides(chain: list[Directory]) -> dict[int, Directory | None]:
    """The masks and small copies by their place in the chain, a copy with its picture."""
    slide = chain[0].bytes(DESCRIPTION).startswith(b"Aperio")  # which marks no level as one
    found: dict[int, Directory | None] = {}
    pictures: list[Directory] = []  # since the last small copy of an earlier one
    after_copy = False
    for number, directory in enumerate(chain):
        kind = int(directory.number(254, 0))
        if kind & _MASK or directory.number(pixels.PHOTOMETRIC) == PHOTOMETRIC.MASK:
            found[number] = None
        elif (kind & _REDUCED or slide) and len(pictures) == 1:  # of several, it might be any's
            found[number], after_copy = pictures[0], True
        else:
            pictures, after_copy = [*(() if after_copy else pictures[-1:]), directory], False
    return found


@dataclasses.dataclass
class _Reader:
    source: Source
    tiff: tifffile.TiffFile
    whole: Whole
    stack: stacks.Stack
    max_pixels: float

    def frames(
        self, chain: list[Directory], asides: dict[int, Directory | None]
    ) -> Iterator[Frame]:
        for n, directory in enumerate(chain):
            yield self._aside(directory, asides[n]) if n in asides else self._frame(directory)

    def holds_one_plane(self, directory: Directory) -> bool:
        """As a slice does that was saved with its stack's description. A stack that was cut short
        ends within a plane."""
        extents, stored = pixels.extents(directory), self._stored(directory)
        end = max(offset + length for offset, length in extents)
        tagged = directory.offset >= end and self.source.size - end < stored.nbytes + 4096
        return self.source.size - end < 8 or tagged or not stored.is_final

    def planes(self, chain: list[Directory], count: int) -> Iterator[Frame]:
        """Large stacks have one directory, and their planes follow one another."""
        first, stored = self._frame(chain[0]), self._stored(chain[0])
        if len(chain) > 1 or not stored.is_final or first.palette is not None:
            raise Refusal(f"it declares {count} planes, and describes only {len(chain)}")
        self.source.claim(stored.dataoffsets[0], count * stored.nbytes)
        yield first
        shared = [tag for tag in chain[0].tags if tag.code in {*pixels.CODING, 274, 282, 283, 296}]
        dtype = stored.dtype.newbyteorder(self.whole.layout.order)
        for number in range(1, count):
            raw = self.source.read(stored.dataoffsets[0] + number * stored.nbytes, stored.nbytes)
            planes = np.frombuffer(raw, dtype).astype(stored.dtype).reshape(stored.shaped)
            samples = np.moveaxis(planes, 0, -2).reshape(first.pixels.shape)
            native = dataclasses.replace(first.native, directory=Directory(shared), levels=[])
            yield dataclasses.replace(first, pixels=samples, native=native, ceiling=None, notes=[])

    def _stored(self, directory: Directory) -> Any:
        self.tiff.filehandle.seek(directory.offset)
        stored = tifffile.TiffPage(self.tiff, 0)
        for extent in zip(stored.dataoffsets, stored.databytecounts, strict=False):
            self.source.claim(*extent)
        return stored

    def _native(self, directory: Directory, parent: Directory | None) -> Native:
        """For a page that is not corrected: it is made anew from its parent, or else copied."""
        native = Native(self.whole, directory)
        native.reduced = parent is not None and _fits(directory, parent)
        if native.reduced:
            for extent in pixels.extents(directory):
                self.source.claim(*extent)
        else:
            native.raw = [self.source.read(*extent) for extent in pixels.extents(directory)]
        native.levels = [self._native(v, None) for v in directory.children.get(LEVELS, [])]
        return native

    def _aside(self, directory: Directory, parent: Directory | None) -> Frame:
        native = self._native(directory, parent)
        frame = Frame(np.zeros((0, 0, 1), bool), "grey", passive=True, native=native)
        frame.particular = ["reduced resolutions" if parent else "the transparency mask"]
        if parent and not native.reduced:
            frame.notes.append("a thumbnail or label is not corrected")
        _sort_tags(directory, frame)
        return frame

    def _frame(self, directory: Directory) -> Frame:
        stored = self._stored(directory)
        photometric = _check(stored, self.max_pixels)
        samples = pixels.decode(stored, directory, self.source)
        frame = _interpret(samples, stored, photometric, measured=self.stack.measured)
        frame.passive = stored.bitspersample == 1
        plain = Native(self.whole, directory)
        frame.native = self._native(directory, None) if frame.passive else plain
        frame.native.floating = samples.dtype.kind == "f"
        frame.native.levels = [self._native(v, directory) for v in self._levels(directory, frame)]
        if frame.native.levels:
            frame.particular.append("reduced resolutions")
            if not (frame.passive or all(level.reduced for level in frame.native.levels)):
                frame.notes.append("a picture in a sub-directory is not corrected")
        _sort_tags(directory, frame)
        _understand(directory, frame, self.whole.layout.order)
        return frame

    def _levels(self, directory: Directory, frame: Frame) -> list[Directory]:
        """Without those that have no strips or tiles, as a bare JPEG thumbnail has not."""
        levels = directory.children.pop(LEVELS, [])
        for bare in (level for level in levels if not pixels.extents(level)):
            self.source.claim(bare.number(513, 0), bare.number(514, 0))
            frame.lose("a JPEG thumbnail" if bare.number(513) else "a sub-directory with no pixels")
        return [level for level in levels if pixels.extents(level)]


def _check(stored: Any, max_pixels: float) -> int:
    """Refuse what cannot be corrected. Returns the colour model of the decoded samples."""
    height, bits = stored.imagelength * stored.imagedepth, stored.bitspersample
    check_size(height, stored.imagewidth, stored.samplesperpixel, max_pixels)
    if stored.planarconfig not in (1, 2) and stored.samplesperpixel > 1:
        raise Refusal("it does not say how its channels are laid out")
    if stored.is_tiled:
        tile = stored.tilelength, stored.tilewidth, stored.samplesperpixel
        check_size(*tile, max(max_pixels, 2e7))
    photometric = stored.photometric if pixels.PHOTOMETRIC in stored.tags else int(bits != 1)
    jpeg = stored.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    if photometric == PHOTOMETRIC.YCBCR and jpeg and stored.planarconfig == 1:
        photometric = PHOTOMETRIC.RGB if stored.samplesperpixel > 1 else PHOTOMETRIC.MINISBLACK
    if photometric not in (*MODELS, PHOTOMETRIC.PALETTE):
        name = getattr(photometric, "name", photometric)
        raise Refusal(f"the colour model {name} is not supported; save it as RGB or grey")
    if stored.dtype is None or stored.dtype.kind not in "buif" or stored.imagedepth > 1:
        raise Refusal("only flat pictures with integer or real samples are supported")
    odd = isinstance(bits, int) and bits not in (1, 8 * stored.dtype.itemsize)
    if odd and stored.dtype.kind != "f" and (bits > 16 or stored.dtype.kind == "i"):
        raise Refusal(f"its samples of {bits} bits are not supported; save it with 16 or 32")
    return photometric


def _interpret(samples: Array, stored: Any, photometric: int, *, measured: bool) -> Frame:
    channels, bits, kinds = samples.shape[-1], stored.bitspersample, stored.extrasamples
    alpha = bool(kinds) and kinds[0] in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
    packed = isinstance(bits, int) and 1 < bits < 8 * samples.itemsize and samples.dtype.kind == "u"
    frame = Frame(samples, MODELS.get(photometric, "grey"))
    frame.full_scale = 2**bits - 1 if packed else None
    if photometric == PHOTOMETRIC.PALETTE:
        if stored.colormap is None:
            raise Refusal("its palette is missing")
        table = stored.colormap.T
        if bits == 1 or not (measured or bits > 8 or palette.is_ramp(table)):
            frame.palette = (table >> (8 if table.max() > 255 else 0)).astype(np.uint8)
            colours = frame.palette[samples[..., 0].astype(np.uint8)]
            others = samples[..., 1:].astype(np.uint8) * np.uint8(255 // (2**bits - 1))
            frame.pixels, frame.model, frame.full_scale = np.dstack([colours, others]), "rgb", None
    # Further grey samples, unless they are alpha, are the channels of a multispectral picture.
    if frame.pixels.shape[-1] < (own := {"rgb": 3, "cmyk": 4}.get(frame.model, 0)):
        frame.model, own = "grey", 0
    own = own or (max(1, channels - len(kinds)) if alpha else channels)
    frame.extras = frame.pixels.shape[-1] - own
    frame.alpha = alpha and frame.extras > 0
    frame.premultiplied = frame.alpha and kinds[0] == EXTRASAMPLE.ASSOCALPHA
    return frame


def _sort_tags(directory: Directory, frame: Frame) -> None:
    """Name the tags that only a TIFF holds, and those that not even a TIFF can take over."""
    codes = [tag.code for tag in directory.tags] + list(directory.children)
    frame.lose(*(_POINTERS[code] for code in codes if code in _POINTERS))
    frame.lose(*(f"the damaged tag {_name(code)}" for code in directory.unreadable))
    directory.drop(*_POINTERS)
    known = {*_UNDERSTOOD, *_POINTERS, LEVELS, EXIF, GPS}
    known |= set() if frame.palette is None else {COLORMAP}
    frame.particular += [f"the tag {_name(code)}" for code in codes if code not in known]
    note_maker_note(directory, frame)


def note_maker_note(directory: Directory, frame: Frame) -> None:
    if any(child.get(37500) is not None for child in directory.children.get(EXIF, [])):
        frame.notes.append("the EXIF maker note has moved, so offsets inside it may be stale")


def _understand(directory: Directory, frame: Frame, order: Order) -> None:
    frame.orientation = directory.orientation
    frame.icc, frame.xmp = directory.bytes(ICC) or None, directory.bytes(XMP) or None
    sizes, unit = [directory.get(code) for code in (282, 283)], directory.number(296, 2)
    if unit in (2, 3) and all(v is not None and v.size == 2 and v.all() for v in sizes):
        across, down = (float(np.divide(*v.flat)) * 2.54 ** (unit - 2) for v in sizes)  # type: ignore[union-attr]
        frame.dpi = across, down

    described = Directory([tag for tag in directory.tags if tag.code in _IN_EXIF])
    described.children = {code: v for code, v in directory.children.items() if code in (EXIF, GPS)}
    text = described.bytes(DESCRIPTION)
    if stacks.is_ome(text) or text.startswith((b"ImageJ=", b'{"shape"')):  # true of a TIFF alone
        described.drop(DESCRIPTION)
        frame.particular.append("the description (ImageDescription)")
    frame.exif = exif.spell(described, order) if described.tags or described.children else None

    with contextlib.suppress(ValueError), np.errstate(over="ignore"):
        value = float(directory.bytes(NODATA).strip(b"\0"))
        frame.nodata = float(frame.pixels.dtype.type(value)) if frame.native.floating else value
    greatest = directory.get(MAX_SAMPLE)
    if greatest is not None and greatest.size and greatest.dtype.kind == "u":
        limit = int(greatest.max())
        _respect(frame, limit if limit & (limit + 1) == 0 else None)  # else it is only a statistic


def _respect(frame: Frame, ceiling: int | None) -> None:
    """Keep to a declared range, if the pixels do."""
    if ceiling and frame.pixels.dtype.kind in "ui" and frame.palette is None and frame.pixels.size:
        held = frame.pixels[..., : frame.colours].max() <= ceiling < frame.limits[1]
        frame.ceiling = ceiling if held else frame.ceiling


def _fits(small: Directory, parent: Directory) -> bool:
    """Whether one has the form of a reduced copy of the other."""
    (w, h, n, bits), (W, H, N, depth) = (
        [v.number(code, 1) for code in (pixels.WIDTH, pixels.HEIGHT, pixels.SAMPLES, pixels.BITS)]
        for v in (small, parent)
    )
    same = (n, bits) == (N, depth) and bits > 1 and not int(small.number(254, 0)) & _MASK
    return same and 0 < w <= W and 0 < h <= H and abs(w * H - h * W) <= W + H


def _is_mosaic(directory: Directory) -> bool:
    family = [directory, *directory.children.get(LEVELS, [])]
    return any(
        v.number(pixels.PHOTOMETRIC) == PHOTOMETRIC.CFA or v.get(50752) is not None for v in family
    )


def _name(code: int) -> str:
    name = tifffile.TIFF.TAGS.get(code, "")
    return f"{name} ({code})" if name else str(code)


@contextlib.contextmanager
def _silence() -> Iterator[None]:
    """tifffile logs the faults that it finds in tags, which the notes name in their own way."""

    def refuse(_: logging.LogRecord) -> bool:
        return False

    tifffile.logger().addFilter(refuse)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(refuse)
