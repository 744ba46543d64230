"""Correct files and folders. torch loads with the first good frame, so a refusal is quick."""

import collections
import functools
import itertools
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
from tqdm import tqdm

from torchbh.files import fields, images, labels
from torchbh.files.formats.tiff import stacks
from torchbh.files.frame import LOST, Frame
from torchbh.jobs import baselines, groups, ranks
from torchbh.jobs.inputs import Inputs, SetupError
from torchbh.jobs.options import Options
from torchbh.jobs.plan import Job, plan, videos
from torchbh.jobs.record import Record
from torchbh.plumbing.atomic import replacing
from torchbh.plumbing.errors import describe

if TYPE_CHECKING:
    from torchbh.jobs.lighting import Lighting

Outcome = Literal["corrected", "copied", "skipped", "failed", "ignored"]
_LABELS = "it holds labels or a mask, and no measurements, so its values are left as they are"


def correct(options: Options) -> collections.Counter[Outcome]:
    """Returns how many of this rank's files had each outcome."""
    jobs, ignored = plan(options)
    record, corrector = Record(options, jobs), Corrector(options, jobs)
    rank, size = ranks.place()
    parts = videos(jobs) if options.video else [[job] for job in jobs]  # which no rank divides
    record.begin()
    try:
        counts = _work(corrector, [job for part in parts[rank::size] for job in part])
    finally:
        if corrector.table is not None:
            corrector.table.write()
        if size == 1:
            _close(options, jobs, record)
    ranks.meet("done")
    if size > 1 and ranks.leads():
        _close(options, jobs, record)
    counts["ignored"] = ignored
    return counts


def _work(corrector: "Corrector", jobs: list[Job]) -> collections.Counter[Outcome]:
    """Most of a JPEG's time goes to its codec, which uses one core, so two run side by side. Other
    files may be long stacks: alone, and in this thread, they stay lean and can be interrupted.
    A video's frames must come in order."""
    options = corrector.options
    paired = [images.named_format(job.source) == "jpeg" and not options.video for job in jobs]
    photos = itertools.compress(jobs, paired)
    others = itertools.compress(jobs, (not v for v in paired))
    pool = ThreadPoolExecutor(2)
    disable = options.quiet or not ranks.leads() or len(jobs) < 2 or None
    try:
        done = itertools.chain(pool.map(corrector.attempt, photos), map(corrector.attempt, others))
        return collections.Counter(tqdm(done, total=len(jobs), unit="file", disable=disable))
    finally:
        pool.shutdown(cancel_futures=True)


def _close(options: Options, jobs: list[Job], record: Record) -> None:
    """Leave nothing in the output folder that describes results which are gone."""
    record.end()
    if replaced := record.replaced():
        baselines.forget(options, (v.name for v in jobs if v.outputs.get("image") in replaced))


class Corrector:
    """Does the jobs. Whatever does not fit is refused when it is made, before any is begun."""

    def __init__(self, options: Options, jobs: list[Job]) -> None:
        self.options, self.table = options, baselines.Table(options) if options.baseline else None
        jobs = [job for job in jobs if "image" in job.outputs]
        names, pattern = {job.source: job.name for job in jobs}, options.group
        if options.field and pattern is None:
            pattern = fields.about(options.field).get("pattern")
        found = groups.grouped(names, pattern) if options.shares else {"": list(names)}
        self.inputs = Inputs(options, found)
        self.shared: dict[Path, Lighting] = {}
        if options.shares:
            from torchbh.jobs import sharing

            self.shared = sharing.choose(self.inputs, jobs)
        elif np.ndim(self.inputs.dark):
            self.inputs.check_all(names, self.inputs.dark_of)
        used = [lighting.inputs for lighting in self.shared.values()] or [self.inputs]
        unknown = options.offset is None and any(not np.ndim(inputs.dark) for inputs in used)
        if options.subtract_dark and unknown:
            raise ValueError("--subtract-dark needs a dark level; give --offset or --dark")
        # A video that is resumed goes over its earlier frames again, to come to the same state.
        self.revisited: set[Path] = set()
        for video in videos(jobs) if options.video and options.resume else ():
            if not all(path.exists() for job in video for path in job.outputs.values()):
                self.revisited |= {job.source for job in video}

    @functools.cached_property
    def _own_lighting(self) -> "Lighting":
        from torchbh.jobs.lighting import Lighting

        return Lighting(self.inputs)

    def attempt(self, job: Job) -> Outcome:
        try:
            return self._do(job)
        except SetupError:
            raise
        except Exception as error:  # whatever is wrong with one file, the others are done
            self.options.tell(job.source, describe(error), "error")
            return "failed"

    def _do(self, job: Job) -> Outcome:
        wanted = job.outputs
        if not self.options.overwrite:
            existing = [path for path in wanted.values() if path.exists()]
            if existing and not self.options.resume:
                raise ValueError(f"{existing[0]} exists; add --resume to keep it, or --overwrite")
            wanted = {name: path for name, path in wanted.items() if path not in existing}
        if "companion" in wanted:
            self._copy(job.source, wanted["companion"])
            return "copied"
        unlisted = self.table is not None and not self.table.lists(job.name)
        if "image" not in job.outputs or not (wanted or unlisted or job.source in self.revisited):
            return "skipped"
        named, frames = labels.read(job.source, self.options.max_pixels)
        if named:
            return self._keep(job.source, frames, wanted.get("image"))

        from torchbh.jobs import results

        own = self.shared.get(job.source) or self._own_lighting
        self._tell(job.source, results.write(job._replace(outputs=wanted), frames, own, self.table))
        if self.table is not None:
            self.table.keep(job.name)
        return "corrected" if wanted else "skipped"

    def _copy(self, source: Path, copy: Path) -> None:
        with source.open("rb") as given, replacing(copy) as file:
            if self.options.as_float and source.suffix in (".ome", ".xml", ".txt"):
                file.write(stacks.retyped(given.read()))
            else:
                shutil.copyfileobj(given, file)

    def _keep(self, source: Path, frames: Iterator[Frame], output: Path | None) -> Outcome:
        if output is None:
            return "skipped"
        notes = [_LABELS]
        if images.suffix(output) == images.suffix(source):
            self._copy(source, output)
        else:
            with images.writer(output) as write:
                for frame in frames:
                    write(frame)
                    notes += frame.notes
        self._tell(source, notes)
        return "copied"

    def _tell(self, source: Path, notes: list[str]) -> None:
        """Each once. All that was not copied shares one line."""
        for note in dict.fromkeys(note for note in notes if not note.startswith(LOST)):
            self.options.tell(source, note)
        if lost := {note.removeprefix(LOST) for note in notes if note.startswith(LOST)}:
            self.options.tell(source, LOST + ", ".join(sorted(lost)))
