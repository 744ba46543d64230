"""Teach the commands a picture format of your own."""

import re
from collections.abc import Callable, Iterator
from typing import BinaryIO

import numpy as np

from torchbh.files import registry
from torchbh.files.frame import Array, Frame, Refusal, check_size

__all__ = ["register"]


def register(
    suffix: str,
    signature: bytes,
    read: Callable[[BinaryIO], Array],
    write: Callable[[BinaryIO, Array], None],
) -> None:
    """Add a format for this process, in which `torchbh.cli.main` then runs the commands.

    Args:
        suffix: Such as ".raw".
        signature: The bytes that every such file begins with, up to 64.
        read: Given the open file, returns its pixels: (H, W), or (H, W, 3) for RGB.
        write: Given an open file and such pixels, writes them. Nothing else is copied.
    """
    if not re.fullmatch(r"\.\w+", suffix) or not 0 < len(signature) <= registry.START:
        raise ValueError(
            f"suffix must be like '.raw', and signature 1 to {registry.START} bytes, "
            f"got {suffix!r} and {len(signature)} bytes"
        )
    suffix = suffix.lower()
    if any(suffix in v.suffixes for v in registry.FORMATS.values()):
        raise ValueError(f"{suffix} is already taken")

    def frames(file: BinaryIO, max_pixels: float) -> Iterator[Frame]:
        pixels = np.asarray(read(file))
        if pixels.ndim < 2 or pixels.shape[2:] not in ((), (3,)) or pixels.dtype.kind not in "uif":
            raise Refusal(f"its reader must give (H, W) or (H, W, 3) numbers, not {pixels.shape}")
        pixels = np.atleast_3d(pixels).astype(pixels.dtype.newbyteorder("="))
        check_size(*pixels.shape, max_pixels)  # type: ignore[call-arg]
        yield Frame(pixels, "rgb" if pixels.shape[-1] == 3 else "grey")

    def save(file: BinaryIO, frame: Frame) -> None:
        if frame.alpha or not frame.is_grey_or_rgb:
            raise Refusal(f"{suffix} holds only opaque grey or RGB; write a TIFF")
        write(file, frame.pixels if frame.model == "rgb" else frame.pixels[..., 0])

    writer = registry.single(suffix, save)
    registry.FORMATS[suffix] = registry.Format((suffix,), re.escape(signature), frames, writer, ())
