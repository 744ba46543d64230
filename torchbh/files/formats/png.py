"""PNG. The decoders see only the pixels' own chunks; all others are copied as they are."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import imagecodecs
import numpy as np
from PIL import PngImagePlugin

from torchbh.files import exif, palette, pillow
from torchbh.files.frame import INCH, Array, Frame, Refusal, check_size, per_metre

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_CODED = (b"IHDR", b"PLTE", b"IDAT", b"IEND")
_REMADE = (*_CODED, b"tRNS", b"bKGD", b"sBIT", b"hIST", b"iDOT")  # these depend on the coding
_TEXTS = (b"tEXt", b"zTXt", b"iTXt")
_XMP = b"XML:com.adobe.xmp\0"
_MOST_INFLATED = 2**28
_COLOUR, _PALETTE, _ALPHA = 2, 3, 4  # colour types

Chunk = tuple[bytes, bytes | memoryview]


class Native(NamedTuple):
    before: list[Chunk]  # the pixels
    after: list[Chunk]
    remade: dict[bytes, bytes]  # as they were
    trailer: bytes = b""
    tint: bool = False  # whether the pixels are indices, which the palette only tints


def read(file: BinaryIO, max_pixels: float) -> Iterator[Frame]:
    data = file.read(33)
    if len(data) < 33 or data[12:16] != b"IHDR":
        raise Refusal("the file is truncated" if len(data) < 33 else "its header is damaged")
    width, height = struct.unpack_from(">II", data, 16)
    check_size(height, width, 1, max_pixels)
    yield _frame(data + file.read())


def _frame(data: bytes) -> Frame:
    chunks, trailer = _split(data)
    remade = {name: bytes(body) for name, body in chunks if name in _REMADE and name != b"IDAT"}
    if any(name == b"fdAT" for name, _ in chunks):
        raise Refusal("animated PNG is not supported; save the frames as a multi-page TIFF")
    frame, tint = _decode(chunks, remade)
    first = [name for name, _ in chunks].index(b"IDAT")
    before, after = (
        [(name, bytes(body)) for name, body in part if name not in _REMADE]
        for part in (chunks[:first], chunks[first:])
    )
    for name, body in before + after:
        if not _understand(name, body, frame):
            keyword = body.split(b"\0")[0][:79].decode("latin-1")
            text = f"the text {keyword!r}"
            frame.particular.append(text if name in _TEXTS else f"the {name.decode()} chunk")
    frame.particular += [f"the {n.decode()} chunk" for n in (b"bKGD", b"sBIT") if n in remade]
    frame.particular += ["the colour table"] * tint + ["the data after the picture"] * bool(trailer)
    frame.native = Native(list(before), list(after), remade, trailer, tint)
    return frame


def _split(data: bytes) -> tuple[list[Chunk], bytes]:
    """The chunks, and what follows them."""
    chunks: list[Chunk] = []
    at, name = 8, b""
    while name != b"IEND":
        length, name = int.from_bytes(data[at : at + 4]), data[at + 4 : at + 8]
        end = at + length + 12
        if end > len(data):
            raise Refusal("the file is truncated")
        body = memoryview(data)[at + 8 : end - 4]
        intact = zlib.crc32(body, zlib.crc32(name)) == int.from_bytes(data[end - 4 : end])
        if not name.isalpha() or not (intact or name == b"IEND"):
            raise Refusal(f"it is damaged: the checksum at byte {end - 4} is wrong")
        chunks.append((name, body))
        at = end
    return chunks, data[at:]


def _decode(chunks: list[Chunk], remade: dict[bytes, bytes]) -> tuple[Frame, bool]:
    width, height, depth, kind = struct.unpack_from(">IIBB", remade[b"IHDR"])
    wanted = (*_CODED, b"tRNS") if kind == _PALETTE else _CODED
    data = b"".join([_SIGNATURE, *(p for c in chunks if c[0] in wanted for p in _spelled(c))])
    tint = kind == _PALETTE and b"tRNS" not in remade and palette.is_ramp(_entries(remade))
    if depth == 16:
        pixels, alpha = imagecodecs.png_decode(data).reshape(height, width, -1), kind >= _ALPHA
        frame = Frame(pixels, "rgb" if kind & _COLOUR else "grey", extras=int(alpha), alpha=alpha)
    else:
        image = PngImagePlugin.PngImageFile(io.BytesIO(data))  # Image.open has its own size limit
        frame = Frame(np.asarray(image)[..., None], "grey") if tint else pillow.to_frame(image)
    frame.passive = depth == 1
    if kind in (0, _COLOUR) and len(key := remade.get(b"tRNS", b"")) == 2 * frame.colours:
        frame.key = _samples(key, depth).astype(frame.pixels.dtype)
    return frame, tint


def _understand(name: bytes, body: bytes, frame: Frame) -> bool:
    """Whether the chunk is one that other formats hold too."""
    try:
        if name == b"eXIf":
            frame.exif = body.removeprefix(b"Exif\0\0")
        elif name in _TEXTS[:2] and body.startswith(b"Raw profile type exif\0") and not frame.exif:
            text = body[22:] if name == b"tEXt" else _inflate(body[23:])
            block = bytes.fromhex(b"".join(text.split()[2:]).decode())
            frame.exif = block.removeprefix(b"Exif\0\0")
        elif name == b"iCCP":
            frame.icc = _inflate(body.split(b"\0", 1)[1][1:])
        elif name == b"iTXt" and body.startswith(_XMP):
            text = body[len(_XMP) + 2 :].split(b"\0", 2)[2]
            frame.xmp = _inflate(text) if body[len(_XMP)] else text
        elif name == b"pHYs" and body[8] == 1:
            across, down = struct.unpack_from(">II", body)
            frame.dpi = across * INCH, down * INCH
        else:
            return False
    except (IndexError, ValueError, zlib.error):
        return False
    frame.orientation = exif.orientation(frame.exif)
    return True


def write(file: BinaryIO, frame: Frame) -> None:
    if not frame.is_grey_or_rgb or frame.pixels.dtype not in (np.bool_, np.uint8, np.uint16):
        raise Refusal("PNG holds only 8-bit or 16-bit grey or RGB, with alpha; write a TIFF")
    native = frame.native or Native(list(_spell_metadata(frame)), [], {})
    coded, _ = _split(_encode(frame, native))
    new = {name: bytes(body) for name, body in coded if name != b"IDAT"}
    if frame.key is not None:
        new[b"tRNS"] = frame.key.astype(">u2").tobytes()
    if frame.native:
        _carry_over(native.remade, new, frame)

    def those(*names: bytes) -> list[Chunk]:
        return [(name, new[name]) for name in names if name in new]

    chunks = those(b"IHDR") + native.before + those(b"sBIT", b"PLTE", b"tRNS", b"bKGD", b"hIST")
    chunks += [chunk for chunk in coded if chunk[0] == b"IDAT"] + native.after + those(b"IEND")
    file.writelines([_SIGNATURE, *(part for c in chunks for part in _spelled(c)), native.trailer])


def _encode(frame: Frame, native: Native) -> bytes:
    if frame.pixels.dtype == np.uint16:
        return bytes(imagecodecs.png_encode(np.ascontiguousarray(frame.pixels)))
    image, encoded = pillow.to_image(frame), io.BytesIO()
    if native.tint:
        image.putpalette(native.remade[b"PLTE"])
    image.save(encoded, "PNG")
    return encoded.getvalue()


def _carry_over(old: dict[bytes, bytes], new: dict[bytes, bytes], frame: Frame) -> None:
    """Add the chunks that describe the pixels to `new`, so that they agree with its coding."""
    (depth, kind, *_, interlaced), (new_depth, new_kind) = old[b"IHDR"][8:], new[b"IHDR"][8:10]
    if kind != new_kind:
        frame.notes.append("written as RGBA, as no palette holds so many colours and opacities")
    elif depth != new_depth:
        frame.notes.append(f"the bit depth goes from {depth} to {new_depth}")
    frame.lose(*["the interlacing"] * interlaced, *["the iDOT chunk"] * (b"iDOT" in old))
    if kind != _PALETTE and b"PLTE" in old:  # only a suggestion
        new[b"PLTE"] = old[b"PLTE"]
    same_palette = new.get(b"PLTE") == old.get(b"PLTE")
    if b"hIST" in old and same_palette:
        new[b"hIST"] = old[b"hIST"]
    elif b"hIST" in old:
        frame.lose("the hIST chunk, which counts the old palette")

    if (background := old.get(b"bKGD")) and kind != _PALETTE:
        whole = background[: len(background) // 2 * 2]
        new[b"bKGD"] = _samples(whole, depth).astype(">u2").tobytes()
    elif background and same_palette:
        new[b"bKGD"] = background
    elif background:
        colour = _entries(old).take(background[0], 0, mode="clip")
        new[b"bKGD"] = _background(colour, new, frame)

    if bits := old.get(b"sBIT"):
        bits += b"\x08" * (kind != new_kind)
        channels = np.moveaxis(frame.pixels, -1, 0)
        if not all(_has_only(n, values) for n, values in zip(bits, channels, strict=False)):
            bits = bytes([8 * frame.pixels.itemsize] * len(bits))
            frame.notes.append("sBIT now declares every bit significant")
        new[b"sBIT"] = bits


def _background(colour: Array, new: dict[bytes, bytes], frame: Frame) -> bytes:
    """The bKGD chunk for a colour of the old palette, which joins the new one if there is room."""
    if b"PLTE" not in new:
        return colour.astype(">u2").tobytes()
    distance = abs(_entries(new).astype(int) - colour).sum(-1)
    if distance.min() and len(distance) < 2 ** new[b"IHDR"][8]:
        new[b"PLTE"] += colour.tobytes()
        return bytes([len(distance)])
    if distance.min():
        frame.notes.append("the background (bKGD) is now the nearest colour of the new palette")
    return bytes([distance.argmin()])


def _has_only(bits: int, values: Array) -> bool:
    """Whether the values are those of so many bits, stretched or shifted."""
    spare = 8 * values.itemsize - bits
    if spare <= 0 or bits == 0 or values.dtype == bool:
        return True
    values = np.unique(values).astype(int)
    stretched = (values >> spare) * (2 ** (bits + spare) - 1) / (2**bits - 1)
    return bool(abs(values - stretched).max() < 1 or not (values % 2**spare).any())


def _spell_metadata(frame: Frame) -> Iterator[Chunk]:
    if frame.icc:
        yield b"iCCP", b"ICC Profile\0\0" + zlib.compress(frame.icc)
    if frame.dpi:
        yield b"pHYs", struct.pack(">IIB", *per_metre(frame.dpi), 1)
    if frame.exif:
        yield b"eXIf", frame.exif
    if frame.xmp:
        yield b"iTXt", _XMP + bytes(4) + frame.xmp


def _spelled(chunk: Chunk) -> tuple[bytes | memoryview, ...]:
    name, body = chunk
    return len(body).to_bytes(4), name, body, zlib.crc32(body, zlib.crc32(name)).to_bytes(4)


def _entries(chunks: dict[bytes, bytes]) -> Array:
    return np.frombuffer(chunks[b"PLTE"], np.uint8).reshape(-1, 3)


def _samples(body: bytes, depth: int) -> Array:
    """Stretched to 8 bits if they have 2 or 4, as Pillow does to the pixels."""
    return np.frombuffer(body, ">u2") * (255 // (2**depth - 1) if depth in (2, 4) else 1)


def _inflate(data: bytes) -> bytes:
    stream = zlib.decompressobj()
    inflated = stream.decompress(data, _MOST_INFLATED)
    if not stream.eof:
        raise zlib.error("too long, or cut short")
    return inflated
