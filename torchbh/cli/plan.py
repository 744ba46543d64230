"""Which file `torchbh correct` writes where. Anything unsafe is refused before work starts."""

import argparse
import os
import sys
import unicodedata
from pathlib import Path
from typing import NamedTuple

from torchbh.files.images import FORMATS, walk

# Pictures that a user would expect to see done: passing over them in silence would mislead.
_UNSUPPORTED = {".avif", ".bmp", ".gif", ".heic", ".heif", ".jp2", ".jxl", ".pgm", ".ppm", ".webp"}
_UNSUPPORTED |= {".arw", ".cr2", ".cr3", ".czi", ".dcm", ".dng", ".exr", ".lif", ".nd2", ".nef"}


class Job(NamedTuple):
    source: Path
    outputs: dict[str, Path]  # "image", and perhaps "field" and "comparison"


def plan(arguments: argparse.Namespace) -> tuple[list[Job], int]:
    """The jobs in an order that every rank agrees on, and how many files are not pictures."""
    inputs, output = arguments.inputs, arguments.output
    pairs, ignored = [], 0
    one_file = len(inputs) == 1 and not inputs[0].is_dir() and not output.is_dir()
    if one_file and output.suffix:
        kind = FORMATS.get(output.suffix.lower())
        if kind is None or (arguments.float and kind != "tiff"):
            endings = ".tif with --float" if arguments.float else ".png, .jpg or .tif"
            raise ValueError(f"{output} must be a folder, or end in {endings}")
        pairs.append((inputs[0], output))
    elif output.is_file() or (output.suffix.lower() in FORMATS and not output.is_dir()):
        raise ValueError(f"{output} must be a folder, unless there is exactly one input file")
    else:
        for path in inputs:
            if not path.is_dir():
                pairs.append((path, output / path.name))
                continue
            for file in walk(path, skip=output.resolve()):
                if file.suffix.lower() not in FORMATS.keys() | _UNSUPPORTED:
                    ignored += 1
                elif arguments.mask is None or file.resolve() != arguments.mask.resolve():
                    pairs.append((file, output / file.relative_to(path)))
    if not pairs:
        raise ValueError(f"no PNG, JPEG or TIFF files in {', '.join(map(str, inputs))}")

    jobs = [_job(source, image, arguments) for source, image in dict.fromkeys(pairs)]
    _refuse_clashes(jobs, [path for path in (arguments.mask, arguments.weights) if path])
    return jobs, ignored


def _job(source: Path, image: Path, arguments: argparse.Namespace) -> Job:
    if arguments.float and FORMATS.get(image.suffix.lower()) != "tiff":
        image = image.with_suffix(".tif")
    outputs = {"image": image}
    if arguments.save_field:
        outputs["field"] = image.with_suffix(".field.tif")
    if arguments.side_by_side:
        outputs["comparison"] = image.with_suffix(".compare.png")
    return Job(source, outputs)


def _refuse_clashes(jobs: list[Job], also_read: list[Path]) -> None:
    read = {_inode(path) for path in [job.source for job in jobs] + also_read if path.exists()}
    owners: dict[str, Path] = {}
    for source, outputs in jobs:
        for path in outputs.values():
            if path.exists() and _inode(path) in read:
                raise ValueError(f"{path} is an input, which is never overwritten")
            name = os.path.realpath(path)
            if sys.platform in ("darwin", "win32"):  # whose file names ignore case
                name = unicodedata.normalize("NFC", name).casefold()
            if owners.setdefault(name, source) != source:
                raise ValueError(f"{owners[name]} and {source} would both be written to {path}")


def _inode(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
