"""Micro-Manager keeps a summary behind the TIFF header, and an index of the pages at the end."""

import re
import struct
from collections.abc import Callable
from typing import BinaryIO, NamedTuple

import numpy as np

from torchbh.files.formats.tiff.directory import Directory, Source
from torchbh.files.formats.tiff.stacks import Plane
from torchbh.files.frame import Array, Place, Refusal

# The marks before the offsets of the index, display settings and comments, and the summary.
_MARKS = (54773648, 483765892, 99384722, 2355492)
_INDEX = 3453623
JSON_TAG = 51123


class Blocks(NamedTuple):
    summary: bytes
    rows: Array  # of the index: channel, slice, frame, position and the offset of the directory
    others: list[bytes]  # the display settings and the comments, each with its own header

    def planes(self, offsets: list[int]) -> dict[int, Plane]:
        def number(key: bytes) -> int:
            found = re.search(rb'"%s"\s*:\s*"?(\d+)' % key, self.summary)
            return int(found[1]) if found else 0

        channels = max(number(b"Channels"), int(self.rows[:, 0].max(initial=0)) + 1)
        bits = number(b"BitDepth") or None
        known = {at: Place(c, channels, z, p) for c, z, _, p, at in self.rows.tolist()}
        return {n: Plane(known[at], bits) for n, at in enumerate(offsets) if at in known}


def read(source: Source) -> Blocks | None:
    order = source.layout.order
    source.file.seek(8)
    words = struct.unpack(f"{order}8I", source.file.read(32).ljust(32))
    if words[::2] != _MARKS or source.layout.big:
        return None

    def block(offset: int, unit: int = 1) -> bytes:
        """Empty if the acquisition never wrote it."""
        try:
            (count,) = struct.unpack(f"{order}I", source.read(offset + 4, 4))
            return source.read(offset, 8 + unit * count) if offset else b""
        except Refusal:
            return b""

    summary = source.read(8, 32 + words[7])[32:]
    index = np.frombuffer(block(words[1], 20)[8:], f"{order}u4").reshape(-1, 5)
    return Blocks(summary, index[index[:, 4] > 0], [block(words[3]), block(words[5])])


def begin(file: BinaryIO, order: str, blocks: Blocks) -> Callable[[dict[int, int]], None]:
    """Write what precedes the pages. Returns what writes the rest, given where each has moved."""
    file.write(bytes(32) + blocks.summary)

    def finish(moved: dict[int, int]) -> None:
        rows = [(*row[:4], moved[row[4]]) for row in blocks.rows.tolist() if row[4] in moved]
        index = struct.pack(f"{order}II", _INDEX, len(rows))
        index += np.array(rows, f"{order}u4").tobytes()
        values = []
        for block in (index, *blocks.others):
            values.append(file.seek(0, 2) if block else 0)
            file.write(block)
        pairs = zip(_MARKS, [*values, len(blocks.summary)], strict=True)
        file.seek(8)
        file.write(struct.pack(f"{order}8I", *(word for pair in pairs for word in pair)))

    return finish


def fit(directory: Directory, old: Directory) -> int:
    """Its readers expect the pixels at a fixed distance from the directory's table.

    Returns the padding that keeps that distance. A tag that says only the default makes room.
    """

    def padding() -> int:
        table = 6 + 12 * (len(directory.tags) + len(directory.children))
        return old.number(273, 0) - old.offset - table

    if padding() < 0 and directory.number(277) == 1:
        directory.drop(277)
    return padding() if 0 <= padding() <= 256 else 0
