"""Find, read and write image files of any supported format."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from torchbh.atomic import replacing
from torchbh.files import jpeg, png, tiff
from torchbh.files.page import Array, Page, upright

MAX_PIXELS = 250e6
FORMATS = {".png": "png", ".tif": "tiff", ".tiff": "tiff"}
FORMATS |= dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif"), "jpeg")
_SIGNATURES = {b"\x89PNG": "png", b"\xff\xd8\xff": "jpeg"}
_SIGNATURES |= dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "tiff")
_READERS = {"png": png.read, "jpeg": jpeg.read, "tiff": tiff.read}


def walk(folder: Path, *, skip: Path | None = None) -> Iterator[Path]:
    """Every file below `folder` that is not hidden or below `skip`, in a fixed order."""

    def fail(error: OSError) -> None:
        raise error

    for root, folders, names in os.walk(folder, onerror=fail):
        shown = (name for name in folders if not name.startswith("."))
        folders[:] = sorted(name for name in shown if Path(root, name).resolve() != skip)
        yield from (Path(root, name) for name in sorted(names) if not name.startswith("."))


def find_images(folder: Path) -> list[Path]:
    return [path for path in walk(folder) if path.suffix.lower() in FORMATS]


def format_of(path: Path) -> str:
    """By the file's content, whatever its name says."""
    with path.open("rb") as file:
        start = file.read(4)
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature):
            return name
    raise ValueError("not a PNG, JPEG or TIFF file" if start else "the file is empty")


def read_pages(path: Path, max_pixels: float = MAX_PIXELS) -> Iterator[Page]:
    """One page at a time. A page with too many pixels is refused before it is decoded."""
    name = format_of(path)
    with path.open("rb") as file:
        try:
            yield from _READERS[name](file, max_pixels)
        except MemoryError:
            raise
        except Exception as error:  # decoders report damage with many unrelated types
            raise ValueError(f"cannot read this {name.upper()} file: {error}") from error


def read_grey(path: Path, max_pixels: float = MAX_PIXELS) -> Array:
    """The brightness of the first page, upright, as float32. Transparent pixels are black."""
    try:
        with contextlib.closing(read_pages(path, max_pixels)) as pages:  # type: ignore[type-var]
            page = next(pages)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    grey, visible = page.light().mean(-1, dtype=np.float32), page.visible()
    return upright(grey if visible is None else grey * visible, page.orientation)


@contextlib.contextmanager
def writer(
    path: Path, name: str | None = None, *, large: bool = False
) -> Iterator[Callable[[Page], None]]:
    """A function that adds pages to `path`. The file appears only once the block has succeeded.

    The format is `name`, or else what the suffix says.
    """
    name = name or FORMATS.get(path.suffix.lower())
    if name is None:
        raise ValueError(f"{path} must end in .png, .jpg or .tif")
    with replacing(path) as file:

        def only_page(page: Page) -> None:
            if file.tell():
                raise ValueError(f"{name.upper()} holds one page only; write a TIFF")
            (png.write if name == "png" else jpeg.write)(file, page)

        if name == "tiff":
            with tiff.writer(file, large=large) as append:
                yield append
        else:
            yield only_page
