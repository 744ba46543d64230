"""JPEG. The metadata segments and whatever follows the picture are copied as they are.

imagecodecs, which makes no extra copy, codes grey and RGB. Pillow writes progressive scans and
codes CMYK. Neither ever sees the metadata, so no fault in it can stop them.
"""

import io
import re
import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import imagecodecs
import numpy as np
from PIL import JpegImagePlugin

from torchbh.files import exif, pillow
from torchbh.files.frame import Array, Frame, Refusal, check_size

QUALITY = 95
_COARSEST_STEP = 12  # of the quantisation tables at that quality
_SUBSAMPLING = {(1, 1): "444", (2, 1): "422", (2, 2): "420", (1, 2): "440", (4, 1): "411"}
_APP0, _APP1, _APP2, _COMMENT = 0xE0, 0xE1, 0xE2, 0xFE
_TABLES, _RESTARTS, _SCAN, _END = 0xDB, 0xDD, 0xDA, 0xD9
_PROGRESSIVE, _LOSSLESS = 0xC2, 0xC3
_FRAMES = {*range(0xC0, 0xD0)} - {0xC4, 0xC8, 0xCC}
_JFIF, _EXIF, _ICC, _INDEX = b"JFIF\0", b"Exif\0\0", b"ICC_PROFILE\0", b"MPF\0"
_XMP = b"http://ns.adobe.com/xap/1.0/\0"
_LONGEST = 65533  # bytes in a segment
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")


class Segment(NamedTuple):
    marker: int
    body: bytes
    scan: bytes | memoryview = b""  # the coded pixels that follow

    def spelled(self) -> bytes:
        return struct.pack(">BBH", 0xFF, self.marker, len(self.body) + 2) + self.body

    @property
    def is_metadata(self) -> bool:
        """Adobe's segment says how the colours are coded, so it belongs to the pixels."""
        described = _APP0 <= self.marker <= 0xEF or self.marker == _COMMENT
        return described and not self.body.startswith(b"Adobe")


class Native(NamedTuple):
    metadata: list[Segment]
    trailer: bytes = b""
    trailer_start: int = 0  # as the index of further pictures counts it
    process: int = 0xC0
    subsampling: str = "444"
    fine: bool = False


def read(file: BinaryIO, max_pixels: float) -> Iterator[Frame]:
    yield _frame(file.read(), max_pixels)  # the file's bytes are freed before the page is used


def _frame(data: bytes, max_pixels: float) -> Frame:
    segments, end = _split(data)
    header = next((s for s in segments if s.marker in _FRAMES), None)
    if header is None or not any(s.scan for s in segments):
        raise Refusal("it holds no picture")
    bits, height, width, channels = struct.unpack_from(">BHHB", header.body)
    check_size(height, width, 1, max_pixels)
    if channels not in (1, 3, 4):
        raise Refusal(f"a JPEG with {channels} channels is not supported")
    coded = [s for s in segments if not s.is_metadata or s.body.startswith(_JFIF)]
    pixels = _decode(coded, channels)
    if _scan_is_short(coded, header, pixels):
        raise Refusal("part of its pixel data is missing")

    frame = Frame(pixels, "grey" if channels == 1 else "rgb" if channels == 3 else "cmyk")
    frame.full_scale = None if bits in (8, 16) else 2**bits - 1
    metadata = [s for s in segments if s.is_metadata]
    _understand(metadata, frame)
    if header.marker == _PROGRESSIVE and not _all_scans(segments, channels):
        frame.notes.append("some of its progressive scans are missing")
    if channels < 4 and any(s.marker == 0xEE and not s.is_metadata for s in segments):
        frame.lose("Adobe's segment, which describes the old coding of the colours")
    if data[end:].strip(b"\0\xff"):
        frame.particular.append("the data after the picture, such as a video")
    index = next((s for s in metadata if s.body.startswith(_INDEX)), None)
    if index is not None and end < len(data):
        frame.notes.append("further embedded pictures are not corrected")

    (across, down), *chroma = (divmod(v, 16) for v in header.body[7 : 6 + 3 * channels : 3])
    ratios = {(across / a, down / d) for a, d in chroma} or {(1, 1)}
    subsampling = _SUBSAMPLING.get(ratios.pop()) if len(ratios) == 1 else None  # type: ignore[arg-type]
    if subsampling is None:
        frame.lose("an unusual subsampling of the colours")
    steps = [max(s.body[1:]) for s in segments if s.marker == _TABLES]
    start = 0 if index is None else end - data.find(index.body) - len(_INDEX)
    fine = max(steps, default=0) < _COARSEST_STEP
    frame.native = Native(metadata, data[end:], start, header.marker, subsampling or "444", fine)
    return frame


def _split(data: bytes) -> tuple[list[Segment], int]:
    """The segments, and where the picture ends."""
    segments: list[Segment] = []
    at = 2
    while found := _MARKER.search(data, at):
        if segments and segments[-1].marker == _SCAN:
            segments[-1] = segments[-1]._replace(scan=memoryview(data)[at : found.start()])
        marker, start = found[0][1], found.end()
        if marker == _END:
            return segments, start
        at = start + max(2, int.from_bytes(data[start : start + 2]))
        segments.append(Segment(marker, data[start + 2 : at]))
    raise Refusal("the file is truncated")


def _decode(segments: list[Segment], channels: int) -> Array:
    parts = (part for s in segments for part in (s.spelled(), s.scan))
    data = b"".join([b"\xff\xd8", *parts, b"\xff\xd9"])
    if channels == 4:  # Image.open would apply Pillow's own size limit
        return np.asarray(JpegImagePlugin.JpegImageFile(io.BytesIO(data)))
    return np.atleast_3d(imagecodecs.jpeg8_decode(data))


def _scan_is_short(segments: list[Segment], header: Segment, pixels: Array) -> bool:
    """Decoders fill in what is missing without a word. But they ignore bytes beyond a complete
    scan, so a picture that changes with such bytes was not complete."""
    if header.marker > _LOSSLESS:  # arithmetic coding may leave out its last bytes
        return False
    restarts = any(s.marker == _RESTARTS and any(s.body) for s in segments)
    scans = [s for s in segments if s.scan]
    for scan in scans if restarts else ():
        numbers = b"".join(re.findall(rb"\xff([\xd0-\xd7])", scan.scan))
        if numbers != bytes(0xD0 + i % 8 for i in range(len(numbers))):
            return True
    if len(scans) == 1 and pixels.size > 2e6 and header.marker == 0xC0 and pixels.shape[-1] < 4:
        # The filling is mid-grey. Without any, a large picture is spared its second decoding.
        probes = pixels[4::8, 4::8] if restarts else pixels[-1:, -1:]
        if not (probes == 128).all(-1).any():
            return False
    filler = bytes(range(0x51, 0xB1))

    def padded(scan: bytes | memoryview) -> bytes:
        coded = bytes(scan).rstrip(b"\xff")
        return re.sub(rb"(?=\xff[\xd0-\xd7])", lambda _: filler, coded) + filler

    longer = [s._replace(scan=padded(s.scan)) if s.scan else s for s in segments]
    return not np.array_equal(_decode(longer, pixels.shape[-1]), pixels)


def _all_scans(segments: list[Segment], channels: int) -> bool:
    """Whether each coefficient of each channel is sent down to its last bit."""
    last = (s.body for s in segments if s.marker == _SCAN and s.body[-1] % 16 == 0)
    return sum(body[0] * (body[-2] - body[-3] + 1) for body in last) >= 64 * channels


def _understand(metadata: list[Segment], frame: Frame) -> None:
    profile = []
    for marker, body, _ in metadata:
        if body.startswith(_JFIF) and len(body) >= 12:
            unit, across, down = struct.unpack_from(">BHH", body, 7)
            if unit in (1, 2) and across and down:
                frame.dpi = across * 2.54 ** (unit - 1), down * 2.54 ** (unit - 1)
        elif body.startswith(_EXIF) and frame.exif is None:
            frame.exif = body.removeprefix(_EXIF)
        elif body.startswith(_XMP) and frame.xmp is None:
            frame.xmp = body.removeprefix(_XMP)
        elif body.startswith(_ICC):
            profile.append(body.removeprefix(_ICC))
        else:
            names = {_COMMENT: "the comment", 0xED: "IPTC (APP13)"}
            frame.particular.append(names.get(marker, f"the APP{marker - _APP0} segment"))
    frame.icc = b"".join(part[2:] for part in sorted(profile)) or None
    frame.orientation = exif.orientation(frame.exif)


def write(file: BinaryIO, frame: Frame) -> None:
    plain = (frame.model, frame.pixels.shape[-1]) in (("grey", 1), ("rgb", 3), ("cmyk", 4))
    if not plain or (frame.pixels.dtype != np.uint8 and frame.native is None):
        raise Refusal("JPEG holds only opaque 8-bit grey, RGB or CMYK; write a TIFF or PNG")
    if max(frame.pixels.shape) > 65500:
        raise Refusal("JPEG holds no side over 65,500 pixels; write a TIFF or PNG")
    native = frame.native or Native(_spell_metadata(frame))
    data = _encode(frame, native)
    # The encoder's own JFIF segment gives way to the input's.
    rest = memoryview(data)[4 + int.from_bytes(data[4:6]) if data[3] == _APP0 else 2 :]
    parts = [segment.spelled() for segment in native.metadata]
    for number, segment in enumerate(native.metadata):
        if segment.body.startswith(_INDEX):
            start = sum(map(len, parts[number:])) - 8 + len(rest)
            size = 2 + sum(map(len, parts)) + len(rest)
            parts[number] = _moved_index(segment, size, start - native.trailer_start).spelled()
    file.writelines([b"\xff\xd8", *parts, rest, native.trailer])


def _encode(frame: Frame, native: Native) -> bytes:
    pixels, quality = np.ascontiguousarray(frame.pixels), 100 if native.fine else QUALITY
    bits, progressive = int(frame.white).bit_length(), native.process == _PROGRESSIVE
    if native.process == _LOSSLESS and frame.model != "cmyk":
        return bytes(imagecodecs.jpeg8_encode(pixels, lossless=True, bitspersample=bits))
    common = native.subsampling in ("444", "422", "420")
    if frame.model == "cmyk" or (progressive and common and bits == 8):
        sampling = ":".join(native.subsampling if common else "444")
        encoded, image = io.BytesIO(), pillow.to_image(frame)
        image = image.convert("RGB") if image.mode == "P" else image
        image.save(encoded, "JPEG", quality=quality, subsampling=sampling, progressive=progressive)
        return encoded.getvalue()
    if progressive:
        frame.lose("the progressive order")
    chroma = native.subsampling if frame.model == "rgb" else None
    coded = imagecodecs.jpeg8_encode(pixels, quality, subsampling=chroma, bitspersample=bits)
    return bytes(coded)


def _moved_index(segment: Segment, size: int, shift: int) -> Segment:
    """The index of further pictures, once the first has a new size and the others have moved."""
    parsed = exif.parse(segment.body.removeprefix(_INDEX))
    if parsed is None or not (old := parsed[0].bytes(0xB002)) or len(old) % 16:
        return segment
    entries = np.frombuffer(old, f"{parsed[1].order}u4").reshape(-1, 4).copy()
    entries[0, 1] = size
    entries[1:, 2] = (entries[1:, 2].astype(int) + shift) * (entries[1:, 2] > 0)
    return segment._replace(body=segment.body.replace(old, entries.tobytes(), 1))


def _spell_metadata(frame: Frame) -> list[Segment]:
    density = [min(65535, max(1, round(v))) for v in frame.dpi or (1, 1)]
    jfif = _JFIF + struct.pack(">BBBHHH", 1, 1, bool(frame.dpi), *density, 0)
    segments = [] if frame.model == "cmyk" and not frame.dpi else [Segment(_APP0, jfif)]
    for name, start, block in (("EXIF", _EXIF, frame.exif), ("XMP", _XMP, frame.xmp)):
        if block and len(start + block) > _LONGEST:
            frame.lose(f"{name}, which is too long for a JPEG")
            block = exif.of_orientation(frame.orientation) if name == "EXIF" else None
        if block:
            segments.append(Segment(_APP1, start + block))
    room, icc = _LONGEST - len(_ICC) - 2, frame.icc or b""
    parts = [icc[start : start + room] for start in range(0, len(icc), room)]
    if len(parts) > 255:
        frame.lose("the ICC profile, which is too long for a JPEG")
        return segments
    numbered = (bytes([number, len(parts)]) + part for number, part in enumerate(parts, 1))
    return segments + [Segment(_APP2, _ICC + part) for part in numbered]
