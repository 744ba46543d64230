"""`torchbh correct`."""

import argparse
import collections
import contextlib
import itertools
import signal
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

from tqdm import tqdm

from torchbh.cli import common, lighting, ranks
from torchbh.cli.plan import Job, plan
from torchbh.files import fields, images
from torchbh.files.formats.tiff import stacks
from torchbh.files.page import LOST, Page
from torchbh.files.preview import side_by_side
from torchbh.plumbing.atomic import replacing

if TYPE_CHECKING:
    from torchbh.files.correction import Light

NOTICEABLE_CLIPPING = 0.002
_COPIED = "a page in black and white has no shades to correct, and is copied"
_OWN_FIELDS = (
    "each page got a field of its own, which changes how they compare; "
    "for measurements, add --shared"
)


def run(arguments: argparse.Namespace) -> int:
    if arguments.overwrite and arguments.resume:
        raise ValueError("--overwrite and --resume contradict each other; choose one")
    jobs, ignored = plan(arguments)
    rank, size = ranks.place()
    mine, corrector = jobs[rank::size], Corrector(arguments, lighting.choose(arguments, jobs))
    hidden = arguments.quiet or len(mine) < 2 or rank > 0
    # Most of a JPEG's time goes to its codec, which uses one core, so two run side by side. Other
    # files may be long stacks: alone, and in this thread, they stay lean and can be interrupted.
    photos = [job for job in mine if images.named_format(job.source) == "jpeg"]
    others = [job for job in mine if images.named_format(job.source) != "jpeg"]
    pool = ThreadPoolExecutor(2)
    try:
        outcomes = itertools.chain(
            pool.map(corrector.attempt, photos), map(corrector.attempt, others)
        )
        counts = collections.Counter(
            tqdm(outcomes, total=len(mine), unit="file", disable=hidden or None)
        )
    finally:
        pool.shutdown(cancel_futures=True)

    if len(jobs) > 1 or not counts["failed"]:
        summary = ", ".join(f"{counts[name]} {name}" for name in ("corrected", "skipped", "failed"))
        summary += f"; {counts['copied']} companion file(s) copied" if counts["copied"] else ""
        summary += f"; {ignored} other file(s) ignored" if ignored else ""
        print(f"rank {rank}: {summary}\n" if size > 1 else f"{summary}\n", end="")
    if ranks.can_meet():  # torchrun stops every rank as soon as one fails, so a failure must wait
        ranks.meet("done")
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the work is done: exit with its own code
    return 1 if counts["failed"] else 0


class Corrector:
    """Does the jobs. torch loads with the first good page, so a refusal is quick."""

    def __init__(self, arguments: argparse.Namespace, source: lighting.Lighting) -> None:
        self.arguments, self.lighting = arguments, source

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
            text = job.source.read_bytes()
            with replacing(wanted["companion"]) as file:
                file.write(stacks.retyped(text) if self.arguments.float else text)
            return "copied"
        if wanted:
            self._tell(job.source, self._correct(job.source, wanted))
        return "corrected" if wanted else "skipped"

    def _correct(self, source: Path, outputs: dict[str, Path]) -> list[str]:
        """Returns the notes."""
        own_format, writers = images.format_of(source), {}
        notes: dict[str, None] = {}  # in order, and each once
        clipped, corrected = 0.0, 0
        shared = self.lighting.whole if "field" in outputs else None
        wanted = outputs.keys() - ({"field"} if shared else set())
        with contextlib.ExitStack() as stack:
            for page, light in self._lit_pages(source):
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
                        kept = own_format if same and not self.arguments.float else None
                        writers[name] = stack.enter_context(images.writer(path, kept))
                    writers[name](pages[name])
                notes |= dict.fromkeys(page.notes)
                if page.passive and page.pixels.size:
                    notes[_COPIED] = None
        if shared:
            fields.write(outputs["field"], *shared)

        if clipped > NOTICEABLE_CLIPPING and not self.arguments.white:
            notes[f"{clipped:.1%} of the values were clipped; --float keeps them"] = None
        if corrected > 1 and self.lighting.by_page(source):
            notes[_OWN_FIELDS] = None
        renamed = "image" in outputs and outputs["image"].name != source.name
        if renamed and (companion := stacks.companion(source)):
            notes[f"{companion}, which describes its set, does not know it by the new name"] = None
        return list(notes)

    def _lit_pages(self, source: Path) -> Iterator[tuple[Page, "Light | None"]]:
        light, number = self.lighting.of(source), 0
        for page in images.read_pages(source, self.lighting.inputs.max_pixels):
            if not page.pixels.size:  # a mask or a reduced copy, which the writer sees to
                yield page, None
                continue
            yield page, lighting.even(page) if page.passive else light(page, number)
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
