"""From pages to a TIFF: each old directory, with the tags that describe the pixels made true."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import BinaryIO

import numpy as np
from tifffile import COMPRESSION, DATATYPE, EXTRASAMPLE, PHOTOMETRIC

from torchbh.files import exif, palette
from torchbh.files.formats.tiff import micromanager, pixels, reading, stacks
from torchbh.files.formats.tiff.directory import DESCRIPTION, LEVELS, Directory, Layout, tag
from torchbh.files.formats.tiff.pixels import Segment
from torchbh.files.formats.tiff.reading import COLORMAP, ICC, MODELS, XMP, Native, Whole
from torchbh.files.frame import Array, Frame

_EXTRA_SAMPLES, _GDAL = 338, 42112
_RANGES = {280: np.min, 281: np.max, 340: np.min, 341: np.max}  # MinSampleValue and its kin
_CLASSIC_LIMIT = 0.9 * 2**32


@contextlib.contextmanager
def writer(file: BinaryIO, name: str) -> Iterator[Callable[[Frame], None]]:
    """A function that appends pages to the file that will have this name."""
    tiff = _Writer(file, name)
    yield tiff.append
    tiff.finish()


class _Writer:
    def __init__(self, file: BinaryIO, name: str) -> None:
        self.file, self.name, self.layout = file, name, Layout("<", big=False)
        self.picture: Frame | None = None  # the last, from which reduced copies are made
        self.waiting: list[Directory] = []  # those that would interrupt a run of raw planes
        self.link = 0  # where the offset of the next directory goes
        self.moved: dict[int, int] = {}
        self.finish_blocks: Callable[[dict[int, int]], None] | None = None
        self.one_block = False

    def append(self, frame: Frame) -> None:
        frame = frame if frame.native else dataclasses.replace(frame, native=_native_of(frame))
        first = not self.link
        if first:
            self._begin(frame)
        if frame.pixels.size:
            self.picture = frame
        directory, segments = self._prepare(frame.native, frame)
        end = self.file.seek(0, 2)
        if self.one_block and not first:
            if end + sum(map(len, segments)) < _CLASSIC_LIMIT or self.layout.big:
                pixels.lay_out(directory, segments, end, self.layout)
                self.waiting.append(directory)
            else:  # ImageJ finds the planes of so large a stack from the first directory alone
                self.waiting.clear()
        else:
            pixels.lay_out(directory, segments, 0, self.layout)
            old = frame.native.directory
            padding = micromanager.fit(directory, old) if self.finish_blocks else None
            size = len(directory.pack(self.layout, end).data)
            padding = -(end + size) % 16 if padding is None else padding
            pixels.lay_out(directory, segments, end + size + padding, self.layout)
            self._add(directory)
            self.file.write(bytes(padding))
        self.file.writelines(segments)

    def finish(self) -> None:
        for directory in self.waiting:
            self._add(directory)
        if self.finish_blocks:
            self.finish_blocks(self.moved)

    def _begin(self, frame: Frame) -> None:
        (layout, _, blocks), directory = frame.native.whole, frame.native.directory
        raw = directory.number(pixels.COMPRESSED, 1) == COMPRESSION.NONE
        self.one_block = raw and not blocks and not frame.native.levels
        imagej = self.one_block and directory.bytes(DESCRIPTION).startswith(b"ImageJ=")
        size = frame.count * frame.pixels.nbytes * (1.4 if frame.native.levels else 1)
        if size > _CLASSIC_LIMIT and not (layout.big or imagej or (blocks and size < 2**32)):
            frame.notes.append("written as BigTIFF, as it may pass 4 GB")
            frame.lose(*["Micro-Manager's index"] * bool(blocks))
            layout, blocks = layout._replace(big=True), None
        self.layout, self.link = layout, layout.word
        self.file.write(layout.header(0))
        if blocks:
            blocks = blocks._replace(summary=self._true_text(blocks.summary, frame))
            self.finish_blocks = micromanager.begin(self.file, layout.order, blocks)

    def _add(self, directory: Directory) -> None:
        """Write a directory at the end, and link it to the one before."""
        packed = directory.pack(self.layout, self.file.seek(0, 2))
        self.file.write(packed.data)
        link, self.link = self.link, self.file.tell() - self.layout.word
        self.file.seek(link)
        self.file.write(self.layout.offset(packed.table))
        self.file.seek(0, 2)
        self.moved[directory.offset] = packed.table

    def _prepare(self, native: Native, frame: Frame) -> tuple[Directory, list[Segment]]:
        """The new directory and its segments. Those of its levels are written on the way."""
        directory, levels = native.directory.copy(), []
        for level in native.levels:
            child, segments = self._prepare(level, frame)
            pixels.lay_out(child, segments, self.file.seek(0, 2), self.layout)
            self.file.writelines(segments)
            levels.append(child)
        directory.children |= {LEVELS: levels} if levels else {}
        if native.raw is not None:
            return directory, list(native.raw)

        assert self.picture is not None
        picture = self.picture
        if native.reduced:
            size = directory.number(pixels.HEIGHT), directory.number(pixels.WIDTH)
            small = _shrink(picture, *size)
            picture = dataclasses.replace(picture, pixels=small, notes=frame.notes)
        samples, bits = _describe(picture, directory)
        directory.tags = [
            tag(code, kind, self._true_text(values.tobytes(), picture))
            if kind == DATATYPE.ASCII and code in (DESCRIPTION, micromanager.JSON_TAG)
            else tag(code, kind, values)
            for code, kind, values in directory.tags
        ]
        return directory, pixels.encode(samples, bits, directory, self.layout.order)

    def _true_text(self, text: bytes, frame: Frame) -> bytes:
        if frame.pixels.dtype.kind == "f" and not frame.native.floating:
            text = stacks.retyped(text)
        if text.startswith(b'{"shape"'):  # every plane now has its directory
            text = text.replace(b'"truncated": true', b'"truncated": false')
        return stacks.renamed(text, frame.native.whole.name, self.name)


def _describe(frame: Frame, directory: Directory) -> tuple[Array, int]:
    """Set the tags that say what the samples mean. Returns those, and their bits."""
    samples, old = frame.pixels, directory.number(pixels.PHOTOMETRIC)
    floating = samples.dtype.kind == "f"
    signed = samples.dtype.kind == "i"
    bits = 8 * samples.itemsize if floating else int(frame.white).bit_length() + signed
    photometric = next(code for code, model in MODELS.items() if model == frame.model)
    if frame.palette is not None:
        samples, photometric = _index(frame, directory), PHOTOMETRIC.PALETTE
    elif old == PHOTOMETRIC.PALETTE and frame.model == "grey" and not floating:
        photometric = old
    elif old == PHOTOMETRIC.PALETTE:
        if frame.model == "grey":
            frame.lose("the colour table, which floating point cannot index")
        directory.drop(COLORMAP)
    directory.set(pixels.PHOTOMETRIC, DATATYPE.SHORT, [photometric])
    if old == PHOTOMETRIC.YCBCR:
        directory.drop(532)  # ReferenceBlackWhite

    if (compression := directory.number(pixels.COMPRESSED, 1)) not in pixels.KEPT:
        name = {member.value: member.name for member in COMPRESSION}.get(compression, compression)
        frame.notes.append(f"the compression goes from {name} to deflate, which loses nothing")
    depths = directory.get(pixels.BITS)
    if depths is not None and (depths != bits).any() and floating == frame.native.floating:
        frame.notes.append(f"the bit depth goes from {depths.max()} to {bits}")
    _restate_ranges(samples, directory, frame)
    return samples, bits


def _index(frame: Frame, directory: Directory) -> Array:
    assert frame.palette is not None
    index, colours = palette.quantise(frame.pixels[..., :3], frame.palette[:, :3])  # type: ignore[misc]
    table, old = np.zeros((3, 256), np.uint16), directory.get(COLORMAP)
    if old is not None and np.array_equal(colours, frame.palette):
        table[:, : len(colours)] = old.reshape(3, -1)
    else:
        table[:, : len(colours)] = colours.T.astype(np.uint16) * 257
    directory.set(COLORMAP, DATATYPE.SHORT, table.ravel())
    return np.dstack([index, frame.pixels[..., 3:]])


def _restate_ranges(samples: Array, directory: Directory, frame: Frame) -> None:
    """A bound that the samples now pass is moved, and stored statistics go."""
    for code, kind, old in [entry for entry in directory.tags if entry.code in _RANGES]:
        held = np.isfinite(samples) & (samples != frame.nodata)
        if old.ndim > 1 or not old.size or not held.any():
            continue
        extreme = _RANGES[code]
        found = extreme(samples[held])
        new = extreme([old, np.full(len(old), found)], axis=0)
        if samples.dtype.kind == "f" and code < 340:
            frame.lose("MinSampleValue and MaxSampleValue, which suit only integers")
            directory.drop(code)
        elif samples.dtype.kind == "f" and old.dtype.kind != "f":
            directory.set(code, DATATYPE.DOUBLE, new)
        elif (new != old).any():
            directory.set(
                code, kind if (new.astype(old.dtype) == new).all() else DATATYPE.DOUBLE, new
            )
            frame.notes.append("the tags for the least and greatest sample follow the new values")
    text = directory.bytes(_GDAL)
    if (rest := re.sub(rb'\s*<Item name="STATISTICS_[^<]*</Item>', b"", text)) != text:
        directory.set(_GDAL, DATATYPE.ASCII, rest)
        frame.lose("GDAL's statistics of the old values")


def _shrink(frame: Frame, height: int, width: int) -> Array:
    """The means over blocks; or their corners, where a mean would mix in "no data"."""
    values, edges = frame.pixels, []
    for old, new in zip(values.shape, (height, width), strict=False):
        factor = round(old / new)
        exact = new in (old // factor, -(-old // factor))
        edges.append(np.arange(new) * factor if exact else np.arange(new) * old // new)
    if frame.nodata is not None:
        return values[np.ix_(*edges)]
    counts = [np.diff(v, append=old) for v, old in zip(edges, values.shape, strict=False)]
    small = np.empty((height, width, values.shape[-1]), values.dtype)
    for row, (top, count) in enumerate(zip(edges[0], counts[0], strict=True)):
        sums = np.add.reduceat(values[top : top + count].mean(0, np.float64), edges[1])
        means = sums / counts[1][:, None]
        small[row] = means if values.dtype.kind == "f" else means.round()
    return small


def _native_of(frame: Frame) -> Native:
    """A directory for a page from another format."""
    parsed = exif.parse(frame.exif) if frame.exif else None
    directory, layout = parsed or (Directory(), Layout("<", big=False))
    if frame.exif and (not parsed or directory.unreadable):
        frame.lose("EXIF that is damaged")
    if directory.next:
        frame.lose("the EXIF thumbnail")
    reading.note_maker_note(directory, frame)
    directory.drop(*pixels.CODING, *_RANGES)
    directory.children.pop(LEVELS, None)

    if frame.dpi:
        for code, value in zip((282, 283), frame.dpi, strict=True):
            ratio = Fraction(min(value, 4e5)).limit_denominator(10_000)
            directory.set(code, DATATYPE.RATIONAL, [ratio.as_integer_ratio()])
        directory.set(296, DATATYPE.SHORT, [2])
    for code, kind, block in (
        (ICC, DATATYPE.UNDEFINED, frame.icc),
        (XMP, DATATYPE.BYTE, frame.xmp),
    ):
        if block:
            directory.set(code, kind, block)
    if frame.alpha:
        frame.palette = None  # few readers take a palette with alpha
    if spare := frame.pixels.shape[-1] - {"rgb": 3, "cmyk": 4}.get(frame.model, 1):
        alpha = EXTRASAMPLE.UNASSALPHA if frame.alpha else EXTRASAMPLE.UNSPECIFIED
        directory.set(
            _EXTRA_SAMPLES, DATATYPE.SHORT, [alpha] + [EXTRASAMPLE.UNSPECIFIED] * (spare - 1)
        )
    return Native(Whole(layout), directory, floating=True)
