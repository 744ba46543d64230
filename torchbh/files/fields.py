"""Field files, and the measured frames that may stand in for them.

Version 1 is a float32 ImageJ hyperstack with two slices, the field and the dark frame, and the
line `torchbh_field=1` in its description. The line `torchbh_about` may hold URL-quoted JSON that
says what it was fitted to. Version 2 is the same with the channels of several `groups` in turn,
which that line names. `--save-field` writes the field of each page alone.
"""

import contextlib
import json
import re
import urllib.parse
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import DATATYPE

from torchbh.files import exif, images
from torchbh.files.formats.tiff.directory import DESCRIPTION, ORIENTATION, Directory, Source
from torchbh.files.frame import Array, Frame
from torchbh.plumbing.atomic import replacing

VERSION = 2
DEAD = 1e-3  # of the mean light
_MARK = re.compile(rb"torchbh_(field|page_field)=(\d+)")


def check_name(path: Path) -> None:
    if images.named_format(path) != "tiff":
        raise ValueError(f"a field is saved as a TIFF, so {path} must end in .tif")


def write(path: Path, field: Array, dark: Array, about: dict[str, Any] | None = None) -> None:
    """Each is (C, H, W)."""
    check_name(path)
    labels = [f"{name} {n}" for name in ("field", "dark") for n in range(1, len(field) + 1)]
    metadata = {"axes": "ZCYX", "mode": "grayscale", "Labels": labels, "torchbh_field": 1}
    if about:
        metadata["torchbh_field"] = 2 if len(about.get("groups", ())) > 1 else 1
        metadata["torchbh_about"] = urllib.parse.quote(json.dumps(about))
    with replacing(path) as file:
        tifffile.imwrite(file, np.array([field, dark], np.float32), imagej=True, metadata=metadata)


def label(orientation: int) -> bytes:
    """The tags that mark the field of one page."""
    directory = Directory()
    directory.set(DESCRIPTION, DATATYPE.ASCII, b"torchbh_page_field=1\0")
    if orientation != 1:
        directory.set(ORIENTATION, DATATYPE.SHORT, [orientation])
    return exif.spell(directory)


def read(path: Path, max_pixels: float = images.MAX_PIXELS) -> tuple[Array, Array | None]:
    """Fields (pages, C, H, W), and the dark frame (C, H, W) if the file has one.

    Only `--save-field` makes several pages. A blank frame is not a field: see `is_blank`.
    """
    frames = list(images.pictures(path, max_pixels))
    if len({frame.pixels.shape for frame in frames}) > 1:
        raise ValueError(f"{path} holds fields of different sizes")
    planes = np.array([np.moveaxis(frame.light(), -1, 0) for frame in frames], np.float32)
    if _kind(path, frames[0]) != b"field":
        return planes, None
    if len(planes) != 2 * frames[0].place.channels:
        raise ValueError(
            f"{path} is damaged: it must hold a field and a dark frame for each channel"
        )
    field, dark = planes.reshape(2, -1, *planes.shape[-2:])
    return field[None], dark


def about(path: Path) -> dict[str, Any]:
    """What `write` was told."""
    with contextlib.suppress(OSError, ValueError), path.open("rb") as file:  # `read` reports faults
        source = Source(file)
        text = source.directory(source.first).bytes(DESCRIPTION)
        if found := re.search(rb"torchbh_about=(\S+)", text):
            return dict(json.loads(urllib.parse.unquote(found[1])))
    return {}


def is_marked(path: Path) -> bool:
    """Whether it says that it is a field."""
    try:
        frame = images.first_frame(path)
    except ValueError:
        return False
    return _kind(path, frame) is not None


def is_blank(path: Path, max_pixels: float = images.MAX_PIXELS) -> bool:
    """Whether it is a picture of the light, at the camera's scale, rather than a field."""
    frame = images.first_frame(path, max_pixels)
    if _kind(path, frame):
        return False
    if frame.pixels.dtype.kind != "f":
        return True
    # An unmarked field keeps a picture's mean brightness, so it lies on both sides of 1.
    values = frame.pixels[np.isfinite(frame.pixels) & (frame.pixels > 0)]
    near = values.size > 0 and 0.1 < np.median(values) < 4
    return not (near and values.min() <= 1.001 and values.max() >= 0.999)


def mean_frame(path: Path, max_pixels: float, channels: int) -> Array:
    """(C, H, W): for each channel, the mean of a file's pages.

    For pictures with this many channels, as many pages of floats are profiles, one for each.
    """
    sums: dict[int, tuple[Array, int]] = {}
    levels = []
    for number, frame in enumerate(images.pictures(path, max_pixels)):
        unnamed = channels > 1 and frame.place.channels == frame.lights == 1
        computed = frame.pixels.dtype.kind == "f"
        if unnamed and computed and frame.count - frame.asides == channels:
            frame.place = frame.place._replace(channel=number)
        elif unnamed and (computed or frame.count - frame.asides == channels):
            halves = np.array_split(frame.light(), 2)
            levels.append([np.median(v) for half in halves for v in np.array_split(half, 2, 1)])
        light = np.moveaxis(frame.light(), -1, 0).astype(np.float64)
        if any(total.shape != light.shape for total, _ in sums.values()):
            raise ValueError(f"{path} has pages of different sizes")
        total, count = sums.get(frame.place.channel, (np.zeros_like(light), 0))
        sums[frame.place.channel] = total + light, count + 1
    if levels and (np.ptp(levels, axis=0) > 0.05 * np.abs(levels).mean() + (not computed)).any():
        raise ValueError(
            f"the {len(levels)} pages of {path} differ, and it does not say whether they are "
            f"frames to average or stand for the {channels} channels; save one page of floating "
            "point for each channel, or an ImageJ hyperstack with a channel axis"
        )
    means = np.concatenate([total / count for _, (total, count) in sorted(sums.items())])
    return means.astype(np.float32)


def from_blank(blank: Array, path: Path) -> Array:
    """The field of a blank frame less its dark level."""
    known = np.isfinite(blank)
    level = np.where(known, blank, 0).sum((1, 2), keepdims=True)
    if level.min() <= 0:
        raise ValueError(f"the blank frame {path} is no brighter than the dark level")
    return (blank * (known.sum((1, 2), keepdims=True) / level)).astype(np.float32)


def revived(field: Array) -> tuple[Array, int]:
    """With 1 at dead pixels, by which nothing could be divided; and their number."""
    lit = np.isfinite(field) & (field > DEAD)
    return np.where(lit, field, 1), int((~lit).sum())


def _kind(path: Path, frame: Frame) -> bytes | None:
    found = frame.format == "tiff" and _MARK.search(frame.native.directory.bytes(DESCRIPTION))
    if found and int(found[2]) > VERSION:
        raise ValueError(
            f"{path} has field format version {int(found[2])}, and this torchbh reads up to "
            f"version {VERSION}; upgrade torchbh"
        )
    return found[1] if found else None
