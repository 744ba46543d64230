"""`torchbh correct`."""

import argparse
import collections
import contextlib
import itertools
import shutil
import signal
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from tqdm import tqdm

from torchbh.cli import baselines, common, groups, lighting, ranks, sharing
from torchbh.cli.inputs import Inputs
from torchbh.cli.plan import Job, plan
from torchbh.cli.record import Record
from torchbh.files import fields, images, labels
from torchbh.files.formats.tiff import stacks
from torchbh.files.page import LOST, Page
from torchbh.files.preview import side_by_side
from torchbh.plumbing.atomic import replacing

if TYPE_CHECKING:
    from torchbh.files.correction import Light

NOTICEABLE_CLIPPING = 0.002
_COPIED = "a page in black and white has no shades to correct, and is copied"
_LABELS = "it holds labels or a mask, and no measurements, so its values are left as they are"
_OWN_FIELDS = (
    "each page got a field of its own, which changes how they compare; "
    "for measurements, add --shared"
)


def run(arguments: argparse.Namespace) -> int:
    _refuse_contradictions(arguments)
    jobs, ignored = plan(arguments)
    rank, size = ranks.place()
    record, table = Record(arguments, jobs), None
    if arguments.baseline:
        table = baselines.Table(arguments)
    corrector = Corrector(arguments, _lightings(arguments, jobs), table)
    record.begin()
    try:
        counts = _work(corrector, jobs[rank::size], hidden=arguments.quiet or rank > 0)
    finally:
        if table is not None:
            table.write()
        if size == 1:
            _close(arguments, jobs, record)

    if len(jobs) > 1 or not counts["failed"]:
        summary = ", ".join(f"{counts[name]} {name}" for name in ("corrected", "skipped", "failed"))
        summary += f"; {counts['copied']} file(s) copied as they are" if counts["copied"] else ""
        summary += f"; {ignored} other file(s) ignored" if ignored else ""
        print(f"rank {rank}: {summary}\n" if size > 1 else f"{summary}\n", end="")
    if ranks.can_meet():  # torchrun stops every rank as soon as one fails, so a failure must wait
        ranks.meet("done")
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the work is done: exit with its own code
    if size > 1 and not rank:
        _close(arguments, jobs, record)
    return 1 if counts["failed"] else 0


def _work(corrector: "Corrector", jobs: list[Job], *, hidden: bool) -> collections.Counter[str]:
    """Most of a JPEG's time goes to its codec, which uses one core, so two run side by side. Other
    files may be long stacks: alone, and in this thread, they stay lean and can be interrupted."""
    photos = [job for job in jobs if images.named_format(job.source) == "jpeg"]
    others = [job for job in jobs if images.named_format(job.source) != "jpeg"]
    with _two_workers() as pool:
        outcomes = itertools.chain(
            pool.map(corrector.attempt, photos), map(corrector.attempt, others)
        )
        disable = hidden or len(jobs) < 2 or None
        return collections.Counter(tqdm(outcomes, total=len(jobs), unit="file", disable=disable))


def _close(arguments: argparse.Namespace, jobs: list[Job], record: Record) -> None:
    """Leave nothing in the output folder that describes results which are gone."""
    record.end()
    if replaced := record.replaced():
        baselines.forget(arguments, (v.name for v in jobs if v.outputs.get("image") in replaced))


@contextlib.contextmanager
def _two_workers() -> Iterator[ThreadPoolExecutor]:
    pool = ThreadPoolExecutor(2)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _refuse_contradictions(arguments: argparse.Namespace) -> None:
    shares = arguments.shared or arguments.field
    if arguments.overwrite and arguments.resume:
        raise ValueError("--overwrite and --resume contradict each other; choose one")
    if arguments.dark == "fit" and not arguments.shared:
        raise ValueError("--dark fit needs many pictures under one light; add --shared")
    scaled = "--white" if arguments.white else "--only-brighten" if arguments.only_brighten else ""
    if scaled and (shares or arguments.volume or arguments.tiles):
        raise ValueError(f"{scaled} scales each page by itself, so it needs a field for each page")
    if arguments.only_brighten and (arguments.white or arguments.page):
        raise ValueError("--white and --page set the level of white; leave out --only-brighten")
    for flag in ("baseline", "group"):
        if vars(arguments)[flag] and not shares:
            raise ValueError(
                f"--{flag} is for pictures that share a field; add --shared or --field"
            )
    if arguments.max_gain is not None and arguments.max_gain < 1:
        raise ValueError(f"--max-gain must be 1 or more, got {arguments.max_gain}")


def _lightings(arguments: argparse.Namespace, jobs: list[Job]) -> dict[Path, lighting.Lighting]:
    """That of each file. Whatever does not fit is refused here, before anything is written."""
    jobs = [job for job in jobs if "image" in job.outputs]
    names, pattern = {job.source: job.name for job in jobs}, arguments.group
    if arguments.field and pattern is None:
        pattern = fields.about(arguments.field).get("pattern")
    shares = arguments.shared or arguments.field
    inputs = Inputs(arguments, groups.grouped(names, pattern) if shares else {"": list(names)})
    if shares:
        chosen = sharing.choose(inputs, inputs.groups, jobs)
    else:
        chosen = dict.fromkeys(names, each := lighting.Lighting(inputs))
        each.check_all(names if np.ndim(inputs.dark) else ())
    unknown = any(not np.ndim(one.inputs.dark) for one in chosen.values())
    if arguments.subtract_dark and arguments.offset is None and unknown:
        raise ValueError("--subtract-dark needs a dark level; give --offset or --dark")
    return chosen


class Corrector:
    """Does the jobs. torch loads with the first good page, so a refusal is quick."""

    def __init__(
        self,
        arguments: argparse.Namespace,
        lightings: dict[Path, lighting.Lighting],
        table: baselines.Table | None,
    ) -> None:
        self.arguments, self.lightings, self.table = arguments, lightings, table
        self.max_pixels = arguments.max_megapixels * 1e6

    def attempt(self, job: Job) -> str:
        """Returns "corrected", "copied", "skipped" or "failed"."""
        try:
            return self._do(job)
        except common.SetupError:
            raise
        except Exception as error:  # whatever is wrong with one file, the others are done
            common.tell(job.source, common.describe(error), "error")
            return "failed"

    def _do(self, job: Job) -> str:
        wanted = job.outputs
        if not self.arguments.overwrite:
            existing = [path for path in wanted.values() if path.exists()]
            if existing and not self.arguments.resume:
                raise ValueError(f"{existing[0]} exists; add --resume to keep it, or --overwrite")
            wanted = {name: path for name, path in wanted.items() if path not in existing}
        if "companion" in wanted:
            self._copy(job.source, wanted["companion"])
            return "copied"
        unlisted = self.table is not None and not self.table.lists(job.name)
        if "image" not in job.outputs or not (wanted or unlisted):
            return "skipped"
        named, pages = labels.read(job.source, self.max_pixels)
        if named:
            return self._keep(job.source, pages, wanted.get("image"))
        self._tell(job.source, self._correct(job, pages, wanted))
        if self.table is not None:
            self.table.keep(job.name)
        return "corrected" if wanted else "skipped"

    def _copy(self, source: Path, copy: Path) -> None:
        with source.open("rb") as given, replacing(copy) as file:
            if self.arguments.float and source.suffix in (".ome", ".xml", ".txt"):
                file.write(stacks.retyped(given.read()))
            else:
                shutil.copyfileobj(given, file)

    def _keep(self, source: Path, pages: Iterator[Page], output: Path | None) -> str:
        if output is None:
            return "skipped"
        notes = [_LABELS]
        if images.suffix(output) == images.suffix(source):
            self._copy(source, output)
        else:
            with images.writer(output) as write:
                for page in pages:
                    write(page)
                    notes += page.notes
        self._tell(source, list(dict.fromkeys(notes)))
        return "copied"

    def _correct(self, job: Job, read: Iterator[Page], outputs: dict[str, Path]) -> list[str]:
        """Returns the notes."""
        source, own = job.source, self.lightings[job.source]
        own_format, writers = images.format_of(source), {}
        notes: dict[str, None] = {}  # in order, and each once
        clipped, corrected = 0.0, 0
        shared = own.whole if "field" in outputs else None
        wanted = outputs.keys() - ({"field"} if shared else set())
        with contextlib.ExitStack() as stack:
            for page, light in self._lit_pages(job, read, own.of(source, notes.setdefault)):
                if not outputs:  # it was done before, and only its levels are wanted
                    continue
                pages = {"image": page}
                if light is not None:
                    pages, share = self._results(page, light, wanted)
                    clipped, corrected = max(clipped, share), corrected + (not page.passive)
                if "comparison" in pages:  # it shows one page
                    wanted.remove("comparison")
                for name in (name for name in outputs if name in pages):
                    if name not in writers:
                        path = outputs[name]
                        same = name == "image" and path.suffix == source.suffix
                        same = same and images.is_written(own_format) and not self.arguments.float
                        kept = own_format if same else None
                        writers[name] = stack.enter_context(images.writer(path, kept))
                    writers[name](pages[name])
                notes |= dict.fromkeys(page.notes)
                if page.passive and page.pixels.size:
                    notes[_COPIED] = None
        if shared:
            fields.write(outputs["field"], *shared)

        if clipped > NOTICEABLE_CLIPPING and not (self.arguments.white or self.arguments.page):
            notes[
                f"{clipped:.1%} of the values, or of the light, were clipped; --float keeps them"
            ] = None
        if not images.is_written(own_format) and "image" in outputs:
            notes[f"{own_format.upper()} is not written; see {outputs['image'].name}"] = None
        if corrected > 1 and own.by_page(source):
            notes[_OWN_FIELDS] = None
        renamed = "image" in outputs and outputs["image"].name != source.name
        if renamed and (companion := stacks.companion(source)):
            notes[f"{companion}, which describes its set, does not know it by the new name"] = None
        return list(notes)

    def _lit_pages(
        self, job: Job, pages: Iterator[Page], lamp: lighting.Lamp
    ) -> Iterator[tuple[Page, "Light | None"]]:
        number = 0
        for page in pages:
            if not page.pixels.size:  # a mask or a reduced copy, which the writer sees to
                yield page, None
                continue
            light = lighting.even(page) if page.passive else lamp(page, number)
            if self.table is not None and not page.passive:
                mask = self.lightings[job.source].inputs.mask()
                light = self.table.measured(job.name, number, page, light, mask)
            yield page, light
            number += 1

    def _results(
        self, page: Page, light: "Light", wanted: set[str]
    ) -> tuple[dict[str, Page], float]:
        """The result with the other pages that are wanted, and the share of clipped values."""
        from torchbh.files import correction

        as_float, subtract = self.arguments.float, self.arguments.subtract_dark
        result, clipped = page, 0.0
        if not page.passive:
            result, clipped = correction.divide(
                page, light, as_float=as_float, subtract_dark=subtract
            )
        pages = {"image": result}
        middle = page.format != "nifti" or page.place.z == page.native.depth // 2
        compared = "comparison" in wanted and middle
        if compared or "field" in wanted:
            field = correction.field_page(page, light)
        if "field" in wanted:
            pages["field"] = field
        if compared:
            pages["comparison"] = side_by_side(page, field.pixels, result)
        return pages, clipped

    @staticmethod
    def _tell(source: Path, notes: list[str]) -> None:
        """All that was not copied shares one line."""
        lost = sorted(note.removeprefix(LOST) for note in notes if note.startswith(LOST))
        for note in notes:
            if not note.startswith(LOST):
                common.tell(source, note)
        if lost:
            common.tell(source, LOST + ", ".join(lost))
