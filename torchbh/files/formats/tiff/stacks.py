"""What ImageJ's, OME's and tifffile's descriptions say of the pages, and how to keep it true."""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np

from torchbh.files.formats.tiff.directory import DESCRIPTION, Directory, Source
from torchbh.files.frame import Place, Refusal

_WIDE = (b"int32", b"uint32")  # float32 would lose their last digits
_SIGNED = re.compile(rb"cf=0\s+c0=-32768(\.0*)?\s+c1=1(\.0*)?(?!\S)\s*")


class Plane(NamedTuple):
    place: Place
    bits: int | None = None  # that are significant


class Stack(NamedTuple):
    planes: dict[int, Plane]  # by the page's number
    declared: int = 1  # planes, which may follow one another behind a single directory
    measured: bool = False  # whether a palette is only a table for display
    signed: bool = False  # whether it is ImageJ's signed 16 bits, stored plus 32768


def describe(first: Directory, pages: int, folder: Path) -> Stack:
    texts = [tag.values.tobytes().rstrip(b"\0") for tag in first.tags if tag.code == DESCRIPTION]
    for text in sorted(texts, key=is_ome, reverse=True):
        try:
            if is_ome(text):
                return Stack(dict(_ome(text, pages, folder)), measured=True)
            if text.startswith((b"ImageJ=", b"SCIFIO=")):
                return _imagej(text, pages, first.number(277, 1))
            if text.startswith(b'{"shape"'):
                return _shaped(json.loads(text), first, pages)
        except (ElementTree.ParseError, ArithmeticError, LookupError, TypeError, ValueError):
            return Stack({}, measured=not text.startswith(b"{"))  # it is copied all the same
    return Stack({})


def is_ome(text: bytes) -> bool:
    return re.search(rb"<(\w+:)?OME[\s>]", text[:4000]) is not None


def companion(path: Path) -> str | None:
    """The name of the file beside an OME-TIFF that holds its XML."""
    if ".ome." not in path.name.lower():
        return None
    try:
        text = _text_of(path)
    except (LookupError, OSError, Refusal):  # which reading it will report
        return None
    found = re.search(rb'<(?:\w+:)?BinaryOnly[^>]*MetadataFile="([^"/\\]+)"', text)
    return found[1].decode(errors="replace") if found else None


def retyped(text: bytes) -> bytes:
    """A description, for pixels that have become floating point."""

    def kind(attribute: re.Match[bytes]) -> bytes:
        return attribute[1] + (b"double" if attribute[2] in _WIDE else b"float")

    def pixels(element: re.Match[bytes]) -> bytes:
        typed = re.sub(rb"""(\s(?:Pixel)?Type=["'])(u?int\d+)""", kind, element[0])
        return re.sub(rb"""\sSignificantBits=["']\d+["']""", b"", typed)

    text = re.sub(rb"<(?:\w+:)?Pixels\s[^>]*>", pixels, _SIGNED.sub(b"", text))
    text = re.sub(rb'("PixelType"\s*:\s*"GRAY)\d+', rb"\g<1>32", text)
    return re.sub(rb'("BitDepth"\s*:\s*"?)\d+', rb"\g<1>32", text)


def renamed(text: bytes, old: str, new: str) -> bytes:
    """OME-XML for a file that refers to itself, once it has another name."""
    before, after = (f'FileName="{escape(name)}"'.encode(errors="replace") for name in (old, new))
    return text.replace(before, after)


def _imagej(text: bytes, pages: int, samples: int) -> Stack:
    sizes = {key.decode(): int(value) for key, value in re.findall(rb"(?m)^(\w+)=(\d+)\r?$", text)}
    count, channels = sizes.get("images", pages), sizes.get("channels", 1)
    # Bio-Formats counts each colour as a plane.
    if samples > 1 and channels % samples == 0 and count == samples * pages:
        count, channels = pages, channels // samples
    depth = sizes.get("slices", 1 if "frames" in sizes else max(1, count // channels))
    places = _places("TZC", (max(1, count // (channels * depth)), depth, channels), 0)
    return Stack(_planes(places, min(count, 10**6)), count, True, _SIGNED.search(text) is not None)


def _shaped(description: dict, first: Directory, pages: int) -> Stack:
    shape, axes = description["shape"], description.get("axes", "")
    inner = 3 if first.number(277, 1) > 1 else 2
    count = int(np.prod(shape[:-inner])) if description.get("truncated") else 1
    if len(axes) != len(shape):
        return Stack({}, count)
    places = _places(axes[:-inner].upper(), shape[:-inner], 0)
    return Stack(_planes(places, min(max(count, pages), 10**6)), count)


def _ome(text: bytes, pages: int, folder: Path) -> Iterator[tuple[int, Plane]]:
    root = ElementTree.fromstring(text)
    own = root.get("UUID")
    if (link := root.find("{*}BinaryOnly")) is not None:
        root = ElementTree.fromstring(_text_of(folder / Path(link.attrib["MetadataFile"]).name))
    for series, pixels in enumerate(root.iterfind("{*}Image/{*}Pixels")):
        axes = pixels.attrib["DimensionOrder"][:1:-1]
        sizes = {axis: int(pixels.attrib[f"Size{axis}"]) for axis in axes}
        channel = pixels.find("{*}Channel")
        sizes["C"] //= 1 if channel is None else int(channel.get("SamplesPerPixel", 1))
        shape, bits = tuple(sizes.values()), int(pixels.get("SignificantBits", 0)) or None
        for data in pixels.iterfind("{*}TiffData"):
            if own and (data.findtext("{*}UUID") or own).strip() != own:
                continue
            start = np.ravel_multi_index([int(data.get(f"First{a}", 0)) for a in axes], shape)
            count = data.get("PlaneCount", data.get("NumPlanes", 1 if data.get("IFD") else pages))
            following = _places(axes, shape, series, int(start))
            places = itertools.islice(following, min(int(count), pages))
            for number, place in enumerate(places, int(data.get("IFD", 0))):
                yield number, Plane(place, bits)


def _text_of(path: Path) -> bytes:
    """A companion file, or the description of the TIFF that serves as one."""
    if not path.is_file():
        raise LookupError(path)
    with path.open("rb") as file:
        try:
            source = Source(file)
        except Refusal:
            return path.read_bytes()
        return source.directory(source.first).bytes(DESCRIPTION).rstrip(b"\0")


def _places(axes: str, shape: tuple[int, ...], series: int, start: int = 0) -> Iterator[Place]:
    channels = dict(zip(axes, shape, strict=True)).get("C", 1)
    for number in range(start, int(np.prod(shape))):
        index = dict(zip(axes, map(int, np.unravel_index(number, shape)), strict=True))
        yield Place(index.get("C", 0), channels, index.get("Z", 0), series)


def _planes(places: Iterator[Place], count: int) -> dict[int, Plane]:
    return dict(enumerate(map(Plane, itertools.islice(places, count))))
