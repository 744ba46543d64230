"""Which file `torchbh correct` writes where. Anything unsafe is refused before work starts."""

import collections
import fnmatch
import os
import sys
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torchbh.files import foreign, images, instruments
from torchbh.files.formats import heif
from torchbh.files.formats.tiff import stacks
from torchbh.jobs import groups, ranks
from torchbh.jobs.options import Options

# Pictures that a user would expect to see done: passing over them in silence would mislead.
_UNSUPPORTED = {".avif", ".gif", ".jp2", ".jxl", ".exr", ".pam", ".pfm", ".psd"}
_UNSUPPORTED |= {".arw", ".cr2", ".cr3", ".dng", ".nef", ".orf", ".raf", ".rw2", ".tga"}
_UNSUPPORTED |= {".czi", ".dcm", ".fits", ".ims", ".lif", ".mrc", ".nd2", ".nrrd", ".oib", ".oir"}
_FLOATING = ("tiff", "npy", "nifti")


class Job(NamedTuple):
    source: Path
    outputs: dict[str, Path]  # "image", perhaps with "field" and "comparison"; or "companion"
    name: Path = Path()  # below the input that it was found in


def plan(options: Options) -> tuple[list[Job], int]:
    """The jobs in an order that every rank agrees on, and how many files are not pictures."""
    inputs, output = options.inputs, options.output
    others: dict[Path, Path] = {}
    if options.names_one_file:
        kind = images.named_format(output)
        if not images.is_written(kind) or (options.as_float and kind not in _FLOATING):
            endings = ".tif with --float" if options.as_float else images.ENDINGS
            raise ValueError(f"{output} must be a folder, or end in {endings}")
        names, pairs = {inputs[0]: Path(inputs[0].name)}, [(inputs[0], output)]
    elif output.is_file() or (images.named_format(output) and not output.is_dir()):
        raise ValueError(f"{output} must be a folder, unless there is exactly one input file")
    else:
        found, others = find(options)
        names, pairs = dict(found), [(source, output / name) for source, name in found]

    jobs = _jobs(list(dict.fromkeys(pairs)), names, options)
    volumes = any(images.named_format(job.source) == "nifti" for job in jobs)
    copies = [pair for pair in _companions(jobs) if not _excluded(Path(pair[0].name), options)]
    copies += [
        (source, output / name)
        for source, name in others.items()
        if instruments.describes_a_set(name.name, volumes=volumes) or _is_aside(name, options)
    ]
    jobs += [Job(source, {"companion": copy}) for source, copy in dict.fromkeys(copies)]
    _refuse_clashes(jobs, options.also_read)
    return jobs, len(set(others) - {job.source for job in jobs})


def videos(jobs: list[Job]) -> list[list[Job]]:
    """Those of each folder, in the order of their frames."""
    folders = collections.defaultdict(list)
    for job in sorted(jobs, key=lambda job: groups.in_natural_order(job.source.name)):
        folders[job.source.parent].append(job)
    return list(folders.values())


def find(options: Options) -> tuple[list[tuple[Path, Path]], dict[Path, Path]]:
    """Each picture with its name below the input that it was found in, and likewise the rest."""
    pictures, others = [], {}
    aids = {path.resolve() for path in options.also_read}
    for path in options.inputs:
        searched = images.is_folder(path)
        for file in images.walk(path, skip=options.output.resolve()) if searched else [path]:
            name = file.relative_to(path) if searched else Path(path.name)
            if _excluded(name, options) or (searched and aids and file.resolve() in aids):
                continue
            # An OME companion goes along with the pictures that name it.
            picture = _looks_like_picture(file) if searched else path.suffix != ".ome"
            if picture and not _is_aside(name, options):
                pictures.append((file, name))
            else:
                others[file] = name
            if file in others and file.suffix.lower() == ".pdf" and ranks.leads():
                options.tell(file, foreign.PDF)
    if not pictures:
        raise ValueError(f"no {images.NAMES} files in {', '.join(map(str, options.inputs))}")
    return pictures, others


def beside(path: Path, ending: str) -> Path:
    """With another suffix."""
    return path.with_name(path.name.removesuffix(images.suffix(path)) + ending)


def _excluded(name: Path, options: Options) -> bool:
    """By its path below the input, or by any one part of that."""
    texts = (name.as_posix(), *name.parts)
    return any(fnmatch.fnmatch(text, glob) for glob in options.exclude for text in texts)


def _is_aside(name: Path, options: Options) -> bool:
    """A thumbnail cannot share the field of the pictures."""
    return options.shares and instruments.is_thumbnail(name.name)


def _looks_like_picture(path: Path) -> bool:
    """By its name, or, as instruments have many names for a TIFF, by its first bytes."""
    if images.named_format(path):
        return images.is_picture(path)
    if path.suffix.lower() in _UNSUPPORTED:
        return True
    try:
        if not (path.is_file() or path.is_dir()):
            return False
        if cause := foreign.refusal(path):
            return cause != foreign.PDF  # which may be a report beside the pictures, and no failure
        return images.format_of(path) in ("tiff", "jpeg", "png")
    except (OSError, ValueError):
        return False


def _jobs(pairs: list[tuple[Path, Path]], names: dict[Path, Path], options: Options) -> list[Job]:
    taken = {_folded(image) for _, image in pairs}
    pairs = [(source, _writable(source, image, taken, options)) for source, image in pairs]
    stems = [_folded(beside(image, ".x")) for _, image in pairs]
    counts, jobs = collections.Counter(stems), []
    for (source, image), stem in zip(pairs, stems, strict=True):
        # a.jpg and a.tif get a.jpg.field.tif and a.tif.field.tif.
        kept = images.suffix(image) if counts[stem] > 1 else ""
        outputs = {"image": image}
        if options.save_field:
            volume = images.named_format(source) == images.named_format(image) == "nifti"
            ending = images.suffix(image) if volume else ".tif"
            outputs["field"] = beside(image, f"{kept}.field{ending}")
        if options.side_by_side:
            outputs["comparison"] = beside(image, f"{kept}.compare.png")
        jobs.append(Job(source, outputs, names[source]))
    return jobs


def _writable(source: Path, image: Path, taken: set[str], options: Options) -> Path:
    """A phone often leaves a.jpg beside a.heic, whose result is then a.heic.jpg."""
    if (kind := images.named_format(image)) and not images.is_written(kind):
        ending = heif.result_suffix(source)
        twins = {_folded(image.with_suffix(v)) for v in (ending, ending.upper())}
        image = Path(f"{image}{ending}") if twins & taken else image.with_suffix(ending)
    return beside(image, ".tif") if options.as_float and kind not in _FLOATING else image


def _companions(jobs: list[Job]) -> Iterator[tuple[Path, Path]]:
    """The XML files that hold sets of OME-TIFFs together, and sidecars, with where copies go."""
    for source, outputs, _ in jobs:
        for sidecar in instruments.sidecars(source, beside(source, "").name or source.name):
            if (copy := beside(outputs["image"], sidecar.suffix)) != sidecar:
                yield sidecar, copy
        name = source.name == outputs["image"].name and stacks.companion(source)
        if name and not images.named_format(Path(name)) and source.with_name(name).is_file():
            yield source.with_name(name), outputs["image"].with_name(name)


def _refuse_clashes(jobs: list[Job], others: list[Path]) -> None:
    read = {_inode(path) for path in [job.source for job in jobs] + others if path.exists()}
    owners: dict[str, Path] = {}
    for source, outputs, _ in jobs:
        for path in outputs.values():
            if path.exists() and _inode(path) in read:
                raise ValueError(f"{path} is an input, which is never overwritten")
            if (owner := owners.setdefault(_folded(path), source)) != source:
                raise ValueError(f"{owner} and {source} would both be written to {path}")


def _folded(path: Path) -> str:
    name = os.path.realpath(path)
    ignores_case = sys.platform in ("darwin", "win32")
    return unicodedata.normalize("NFC", name).casefold() if ignores_case else name


def _inode(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
