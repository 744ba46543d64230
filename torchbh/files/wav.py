"""WAV files, left on the disk, and written again with nothing changed but their samples.

SciPy reads nothing of a file that was never closed, and writes neither 24 bits nor other chunks.
"""

import struct
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

PCM, FLOAT, EXTENSIBLE = 1, 3, 0xFFFE
UNKNOWN = 0xFFFFFFFF  # the size that a stream, or a file over 4 GB, gives


class Wav(NamedTuple):
    path: Path
    order: str  # of the bytes
    kind: str  # NumPy's
    width: int  # bytes in a sample
    channels: int
    rate: int
    start: int  # of the samples
    size: int  # their bytes
    fault: str

    @property
    def zero(self) -> int:
        return 128 * (self.kind == "u")

    def samples(self) -> np.ndarray:
        """(samples, channels). Those of 24 bits are the upper three bytes of 32."""
        count = self.size // (self.width * self.channels) * self.channels
        raw = np.memmap(self.path, "u1", "r")[self.start :][: count * self.width]
        if self.width == 3:
            raw = np.insert(raw.reshape(-1, 3), 3 * (self.order == ">"), 0, axis=1)
        dtype = f"{self.order}{self.kind}{self.width + (self.width == 3)}"
        return raw.view(dtype).reshape(-1, self.channels)

    def write(self, file: BinaryIO, samples: np.ndarray) -> None:
        """A copy with other samples, of the type that `samples` gives."""
        whole, raw = np.memmap(self.path, "u1", "r"), np.ascontiguousarray(samples).view("u1")
        if self.width == 3:
            raw = np.delete(raw.reshape(-1, 4), 3 * (self.order == ">"), axis=1)
        head = bytearray(whole[: self.start])
        tail = bytes(raw.size % 2) + bytes(whole[self.start + self.size + self.size % 2 :])
        if head[:4] != b"RF64":
            struct.pack_into(f"{self.order}I", head, 4, len(head) + raw.size + len(tail) - 8)
            struct.pack_into(f"{self.order}I", head, self.start - 4, raw.size)
        elif raw.size != self.size:
            raise ValueError("an RF64 file cannot change its length; save it as .npy")
        file.writelines([head, raw.data, tail])


def read_wav(path: Path) -> Wav:
    with path.open("rb") as file:
        if (magic := file.read(12))[:4] not in (b"RIFF", b"RIFX", b"RF64") or magic[8:] != b"WAVE":
            raise ValueError(f"it is no WAV file; {_convert(path)}")
        order, chunks = ">" if magic[:4] == b"RIFX" else "<", {}
        while (name := file.read(4)) != b"data":
            if len(field := file.read(4)) < 4:
                raise ValueError("it ends before its samples begin")
            (size,) = struct.unpack(f"{order}I", field)
            chunks[name] = file.read(size + size % 2)
        (size,), start = struct.unpack(f"{order}I", file.read(4)), file.tell()
    tag, channels, rate, _, block = struct.unpack_from(f"{order}HHIIH", chunks.get(b"fmt ", b""))
    tag = struct.unpack_from(f"{order}I", chunks[b"fmt "], 24)[0] if tag == EXTENSIBLE else tag
    if (tag, width := block // channels) not in ((FLOAT, 4), (FLOAT, 8)) and (
        tag != PCM or width > 4
    ):
        raise ValueError(f"it is compressed, as by mu-law, or of a rare type; {_convert(path)}")
    size = struct.unpack_from("<Q", chunks[b"ds64"], 8)[0] if b"ds64" in chunks else size
    held, fault = path.stat().st_size - start, ""
    closed = struct.unpack_from(f"{order}I", magic, 4)[0] > start
    if held and (size == UNKNOWN or not (size or closed)):
        size, fault = held, "it was never closed, and is read to its end"
    elif size > held:
        size, fault = held, f"it is cut short, to {held // block} of {size // block} samples"
    kind = "f" if tag == FLOAT else "u" if width == 1 else "i"
    return Wav(path, order, kind, width, channels, rate, start, size, fault)


def _convert(path: Path) -> str:
    return f"convert it by `ffmpeg -i {path.name} -c:a pcm_s16le out.wav`"
