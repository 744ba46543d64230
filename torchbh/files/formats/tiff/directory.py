"""A TIFF's directories, read and written without knowing what their tags mean."""

import builtins
import dataclasses
import struct
from typing import Any, BinaryIO, Literal, NamedTuple

import numpy as np
from tifffile import DATATYPE

from torchbh.files.frame import Array, Refusal

Order = Literal["<", ">"]
_DTYPES = {1: "u1", 2: "u1", 3: "u2", 4: "u4", 5: "2u4", 6: "i1", 7: "u1", 8: "i2", 9: "i4"}
_DTYPES |= {10: "2i4", 11: "f4", 12: "f8", 13: "u4", 16: "u8", 17: "i8", 18: "u8"}

DESCRIPTION, ORIENTATION, LEVELS, EXIF, GPS = 270, 274, 330, 34665, 34853
_CHILDREN = {LEVELS, 400, EXIF, GPS, 40965}  # tags that point to further directories
_DEEPEST = 4


class Layout(NamedTuple):
    order: Order
    big: bool

    @property
    def word(self) -> int:
        """The bytes in an offset."""
        return 8 if self.big else 4

    def offset(self, value: int) -> bytes:
        if value >= 256**self.word:
            raise Refusal("the result passes the 4 GB that a classic TIFF holds")
        return struct.pack(self.order + ("Q" if self.big else "I"), value)

    def header(self, first: int) -> bytes:
        version = (43, 8, 0) if self.big else (42,)
        start = b"II" if self.order == "<" else b"MM"
        return start + struct.pack(f"{self.order}{len(version)}H", *version) + self.offset(first)


class Tag(NamedTuple):
    code: int
    kind: int
    values: Array  # a rational is a row of two


class Packed(NamedTuple):
    """A directory's bytes: its children and long values, its table, and last its link."""

    data: bytes
    table: int  # where that lies in the file


@dataclasses.dataclass
class Directory:
    tags: list[Tag] = dataclasses.field(default_factory=list)  # a code may come twice
    children: dict[int, list["Directory"]] = dataclasses.field(default_factory=dict)
    unreadable: list[int] = dataclasses.field(default_factory=list)  # codes, here or in a child
    offset: int = 0
    next: int = 0

    def get(self, code: int) -> Array | None:
        return next((tag.values for tag in self.tags if tag.code == code), None)

    def number(self, code: int, default: Any = None) -> Any:
        values = self.get(code)
        return default if values is None or not values.size else values.flat[0].item()

    def bytes(self, code: int) -> builtins.bytes:
        values = self.get(code)
        return b"" if values is None else values.tobytes()

    @property
    def orientation(self) -> int:
        value = self.number(ORIENTATION)
        return int(value) if value in range(1, 9) else 1

    def set(self, code: int, kind: int, values: Any) -> None:
        self.drop(code)
        self.tags.append(tag(code, kind, values))

    def drop(self, *codes: int) -> None:
        self.tags = [tag for tag in self.tags if tag.code not in codes]

    def copy(self) -> "Directory":
        return dataclasses.replace(self, tags=list(self.tags), children=dict(self.children))

    def pack(self, layout: Layout, start: int) -> Packed:
        """As it is written at the offset `start`."""
        data, tags = bytearray(start % 2), list(self.tags)
        for code, children in self.children.items():
            tables = []
            for child in children:
                packed = child.pack(layout, start + len(data))
                data += packed.data
                tables.append(packed.table)
            tags.append(tag(code, DATATYPE.IFD8 if layout.big else DATATYPE.LONG, tables))

        table = struct.pack(layout.order + ("Q" if layout.big else "H"), len(tags))
        for code, kind, values in sorted(tags, key=lambda tag: tag.code):
            raw = values.astype(values.dtype.newbyteorder(layout.order)).tobytes()
            if len(raw) > layout.word:
                place = layout.offset(start + len(data))
                data += raw + bytes(len(raw) % 2)
                raw = place
            table += struct.pack(f"{layout.order}HH", code, kind) + layout.offset(len(values))
            table += raw.ljust(layout.word, b"\0")
        return Packed(bytes(data) + table + layout.offset(0), start + len(data))


def tag(code: int, kind: int, values: Any) -> Tag:
    if isinstance(values, bytes):
        values = np.frombuffer(values, np.uint8)
    return Tag(code, kind, np.asarray(values, np.dtype(_DTYPES[kind]).base))


class Source:
    """A TIFF being read. It remembers which bytes were asked for, to find those that were not."""

    def __init__(self, file: BinaryIO) -> None:
        self.file, self.size = file, file.seek(0, 2)
        self._claimed: list[tuple[int, int]] = []
        self._seen: set[int] = set()
        start = self.read(0, 4)
        if start not in (b"II*\0", b"II+\0", b"MM\0*", b"MM\0+"):
            raise Refusal("its header is damaged")
        self.layout = Layout("<" if start.startswith(b"II") else ">", b"+" in start)
        self.first = self._integer(self.read(0, 2 * self.layout.word)[self.layout.word :])

    def claim(self, offset: int, length: int) -> None:
        if offset + length > self.size:
            raise Refusal("the file is truncated")
        self._claimed.append((offset, offset + length))

    def read(self, offset: int, length: int) -> bytes:
        self.claim(offset, length)
        self.file.seek(offset)
        return self.file.read(length)

    def chain(self) -> list[Directory]:
        """The directories of the pages."""
        found = [self.directory(self.first)]
        while found[-1].next:
            found.append(self.directory(found[-1].next))
        return found

    def directory(self, offset: int, depth: int = 0) -> Directory:
        if offset < 8 or offset in self._seen or depth > _DEEPEST:
            raise Refusal("its list of pages is broken")
        self._seen.add(offset)
        word = self.layout.word
        head, entry = 8 if self.layout.big else 2, 4 + 2 * word
        table = self.read(offset + head, entry * self._integer(self.read(offset, head)))
        found, end, room = Directory(offset=offset), offset + head + len(table), 2 * self.size
        found.next = self._integer(self.read(end, min(word, self.size - end)))
        for start in range(0, len(table), entry):
            code = self._integer(table[start : start + 2])
            try:
                new = self._tag(code, table[start + 2 : start + entry], room)
                room -= new.values.nbytes
                if code in _CHILDREN or new.kind in (DATATYPE.IFD, DATATYPE.IFD8):
                    children = [self.directory(int(v), depth + 1) for v in new.values.flat if v]
                    found.children |= {code: children} if children else {}
                    found.unreadable += [code for child in children for code in child.unreadable]
                else:
                    found.tags.append(new)
            except (ValueError, OverflowError):
                found.unreadable.append(code)
        return found

    def unclaimed(self, first: Directory) -> int:
        """How many bytes hold something, though nothing has referred to them.

        Spare copies of the first directory's values, which some writers leave, hold nothing new.
        """
        copies = [tag.values.tobytes() for tag in first.tags if tag.values.nbytes > 32]
        total = reached = 0
        for start, end in [*sorted(self._claimed), (self.size, self.size)]:
            if start - reached > 16:  # less is padding
                self.file.seek(reached)
                sample = self.file.read(min(start - reached, 2**20))
                for copy in copies:
                    sample = sample.replace(copy, b"")
                total += (start - reached) * (len(sample.translate(None, b"\0 ")) > 64)
            reached = max(reached, end)
        return total

    def _tag(self, code: int, entry: bytes, room: int) -> Tag:
        word, kind = self.layout.word, self._integer(entry[:2])
        dtype = np.dtype(_DTYPES.get(kind, "V1"))
        length, raw = self._integer(entry[2 : 2 + word]) * dtype.itemsize, entry[2 + word :]
        if kind not in _DTYPES or length > room:
            raise Refusal("a tag is damaged")
        raw = raw[:length] if length <= word else self.read(self._integer(raw), length)
        values = np.frombuffer(raw, dtype.base.newbyteorder(self.layout.order))
        return Tag(code, kind, values.reshape(-1, *dtype.shape))

    def _integer(self, raw: bytes) -> int:
        return int.from_bytes(raw, "little" if self.layout.order == "<" else "big")
