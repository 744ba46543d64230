"""Find, read and write image files of any supported format."""

import contextlib
import os
import re
import warnings
from collections.abc import Callable, Generator, Iterator
from pathlib import Path

from torchbh.files import foreign
from torchbh.files.conversion import convert
from torchbh.files.formats import nifti, npy
from torchbh.files.frame import Array, Frame, Refusal, upright
from torchbh.files.registry import FORMATS, START
from torchbh.plumbing.atomic import replacing

MAX_PIXELS = 250e6
NAMES = "PNG, JPEG, HEIC, TIFF, WebP, BMP, PNM, NumPy or NIfTI"
ENDINGS = ".png, .jpg, .tif, .webp, .bmp, .pnm or .npy"

# Pillow warns of metadata that it cannot parse, which is copied without its help.
warnings.filterwarnings("ignore", category=UserWarning, module=r"PIL\.TiffImagePlugin")


def walk(folder: Path, *, skip: Path | None = None) -> Iterator[Path]:
    """Every file below `folder` that is not hidden or below `skip`, in a fixed order."""

    def fail(error: OSError) -> None:
        raise error

    for root, folders, names in os.walk(folder, onerror=fail):
        shown = (name for name in folders if not name.startswith("."))
        folders[:] = sorted(name for name in shown if Path(root, name).resolve() != skip)
        for store in [name for name in folders if foreign.is_store(Path(root, name))]:
            folders.remove(store)
            names.append(store)
        yield from (Path(root, name) for name in sorted(names) if not name.startswith("."))


def is_folder(path: Path) -> bool:
    return path.is_dir() and not foreign.is_store(path)


def find_images(folder: Path) -> list[Path]:
    return [path for path in walk(folder) if is_picture(path)]


def suffix(path: Path) -> str:
    """As it is spelled; that of a compressed volume has two parts."""
    return path.name[-7:] if path.name.lower().endswith(".nii.gz") else path.suffix


def named_format(path: Path) -> str | None:
    ending = suffix(path).lower()
    return next((name for name, known in FORMATS.items() if ending in known.suffixes), None)


def is_written(name: str | None) -> bool:
    return name is not None and FORMATS[name].writer is not None


def is_picture(path: Path) -> bool:
    """By its name. Arrays may be anything, so their shape decides."""
    name = named_format(path)
    return name is not None and (name != "npy" or npy.may_be_picture(path))


def format_of(path: Path) -> str:
    """By the file's content, whatever its name says."""
    if cause := foreign.refusal(path):
        raise Refusal(cause)
    with path.open("rb") as file:
        start = file.read(START)
        if nifti.recognises(file):
            return "nifti"
    for name, known in FORMATS.items():
        if known.signature and re.match(known.signature, start, re.DOTALL):
            return name
    raise Refusal(f"not a {NAMES} file" if start else "the file is empty")


def read_frames(path: Path, max_pixels: float = MAX_PIXELS) -> Generator[Frame, None, None]:
    """One page at a time. A page with too many pixels is refused before it is decoded."""
    name = format_of(path)
    with path.open("rb") as file:
        try:
            for frame in FORMATS[name].read(file, max_pixels):
                frame.format = name
                yield frame
        except (MemoryError, Refusal):
            raise
        except Exception as error:  # decoders report damage with many unrelated types
            if isinstance(error, OSError) and error.errno:
                raise
            raise Refusal(f"this {name.upper()} file is damaged, and cannot be decoded") from error


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Puts the file's name before a refusal."""
    try:
        yield
    except Refusal as error:
        raise ValueError(f"{path}: {error}") from error


def pictures(path: Path, max_pixels: float = MAX_PIXELS) -> Iterator[Frame]:
    """The pages without a TIFF's masks and reduced copies. A refusal names the file."""
    with naming(path):
        yield from (frame for frame in read_frames(path, max_pixels) if frame.pixels.size)


def first_frame(path: Path, max_pixels: float = MAX_PIXELS) -> Frame:
    with naming(path), contextlib.closing(read_frames(path, max_pixels)) as frames:
        return next(frames)


def read_grey(path: Path, max_pixels: float = MAX_PIXELS) -> Array:
    """The brightness of the first page, upright, as float32. Transparent pixels are black."""
    frame = first_frame(path, max_pixels)
    return upright(frame.grey(), frame.orientation)


@contextlib.contextmanager
def writer(path: Path, name: str | None = None) -> Iterator[Callable[[Frame], None]]:
    """A function that adds pages to `path`. The file appears only once the block has succeeded.

    The format is `name`, or else what the suffix says.
    """
    target = name or named_format(path)
    if target is None or (opened := FORMATS[target].writer) is None:
        raise ValueError(f"{path} must end in {ENDINGS}")
    with replacing(path) as file, opened(file, path.name) as write:

        def add(frame: Frame) -> None:
            if frame.format == target:
                write(frame)
            elif frame.pixels.size:
                write(convert(frame, target))
            else:  # a TIFF's mask or reduced copy
                frame.lose(*frame.particular)

        yield add
