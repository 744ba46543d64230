"""EXIF blocks, which are small TIFF files without pixels."""

import io

from tifffile import DATATYPE

from torchbh.files.formats.tiff.directory import ORIENTATION, Directory, Layout, Order, Source
from torchbh.files.frame import Refusal


def parse(block: bytes) -> tuple[Directory, Layout] | None:
    """None if it is malformed."""
    try:
        source = Source(io.BytesIO(block))
        return source.directory(source.first), source.layout
    except Refusal:
        return None


def spell(directory: Directory, order: Order = "<") -> bytes:
    layout = Layout(order, big=False)
    packed = directory.pack(layout, len(layout.header(0)))
    return layout.header(packed.table) + packed.data


def orientation(block: bytes | None) -> int:
    parsed = parse(block) if block else None
    return parsed[0].orientation if parsed else 1


def of_orientation(value: int) -> bytes:
    directory = Directory()
    directory.set(ORIENTATION, DATATYPE.SHORT, [value])
    return spell(directory)
