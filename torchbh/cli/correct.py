"""`torchbh correct`."""

import argparse
import collections
import contextlib
import datetime
import functools
import itertools
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

from tqdm import tqdm

from torchbh.cli import common
from torchbh.cli.plan import Job, plan
from torchbh.files import images
from torchbh.files.preview import side_by_side

if TYPE_CHECKING:
    from torchbh.shading.layer import ShadingCorrection

NOTICEABLE_CLIPPING = 0.002
_LARGE_FILE = 2**29  # bytes; as float32, such a file may pass the 4 GB of a classic TIFF


def run(arguments: argparse.Namespace) -> int:
    if arguments.overwrite and arguments.resume:
        raise ValueError("--overwrite and --resume contradict each other; choose one")
    jobs, ignored = plan(arguments)
    rank, ranks = _rank()
    mine, corrector = jobs[rank::ranks], Corrector(arguments)
    hidden = arguments.quiet or len(mine) < 2 or rank > 0
    # Most of a JPEG's time goes to its codec, which uses one core, so two run side by side. Other
    # files may be long stacks: alone, and in this thread, they stay lean and can be interrupted.
    photos = [job for job in mine if images.FORMATS.get(job.source.suffix.lower()) == "jpeg"]
    others = [job for job in mine if images.FORMATS.get(job.source.suffix.lower()) != "jpeg"]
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
        summary += f"; {ignored} other file(s) ignored" if ignored else ""
        print(f"rank {rank}: {summary}\n" if ranks > 1 else f"{summary}\n", end="")
    if ranks > 1:
        _wait_for_other_ranks()
    return 1 if counts["failed"] else 0


class SetupError(ValueError):
    """A fault that every file would share."""


class Corrector:
    """Does the jobs. torch loads with the first good page, so a refusal is quick."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.max_pixels = arguments, arguments.max_megapixels * 1e6
        self.mask = arguments.mask and images.read_grey(arguments.mask, self.max_pixels) > 0
        if self.mask is not None and not self.mask.any():
            raise ValueError(
                f"the mask {arguments.mask} is all black, which leaves out every pixel"
            )

    @functools.cached_property
    def _layer(self) -> "ShadingCorrection":
        from torchbh.shading.layer import ShadingCorrection

        try:
            device = common.device(self.arguments.device)
            return ShadingCorrection.pretrained(self.arguments.weights).to(device)
        except (OSError, ValueError) as error:
            raise SetupError(common.describe(error)) from error

    def attempt(self, job: Job) -> str:
        """Returns "corrected", "skipped" or "failed"."""
        try:
            return self._do(job)
        except SetupError:
            raise
        except Exception as error:  # whatever is wrong with one file, the others are done
            _tell(job.source, common.describe(error).removeprefix(f"{job.source}: "), "error")
            return "failed"

    def _do(self, job: Job) -> str:
        wanted = job.outputs
        if not self.arguments.overwrite:
            existing = [path for path in wanted.values() if path.exists()]
            if existing and not self.arguments.resume:
                raise ValueError(f"{existing[0]} exists; add --resume to keep it, or --overwrite")
            wanted = {name: path for name, path in wanted.items() if path not in existing}
        if wanted:
            self._correct(job.source, wanted)
        return "corrected" if wanted else "skipped"

    def _correct(self, source: Path, outputs: dict[str, Path]) -> None:
        offset, as_float = self.arguments.offset, self.arguments.float
        own_format = images.format_of(source)
        large = source.stat().st_size > _LARGE_FILE
        clipped, dropped, writers = 0.0, set[str](), {}
        with contextlib.ExitStack() as stack:
            for number, page in enumerate(images.read_pages(source, self.max_pixels)):
                from torchbh.files import correction

                field = correction.estimate(self._layer, page, self.mask, offset)
                result, share = correction.divide(page, field, offset, as_float=as_float)
                clipped, dropped = max(clipped, share), dropped | set(page.dropped)

                pages = {"image": result}
                if outputs.keys() - {"image"}:
                    pages["field"] = correction.field_page(page, field)
                if "comparison" in outputs and number == 0:
                    pages["comparison"] = side_by_side(page, pages["field"].pixels, result)
                for name in (name for name in outputs if name in pages):
                    if name not in writers:
                        path = outputs[name]
                        same = name == "image" and path.suffix == source.suffix and not as_float
                        grows = large and (as_float or name == "field")
                        writer = images.writer(path, own_format if same else None, large=grows)
                        writers[name] = stack.enter_context(writer)
                    writers[name](pages[name])

        if clipped > NOTICEABLE_CLIPPING:
            _tell(source, f"{clipped:.1%} of the values were clipped; --float keeps them", "note")
        if dropped:
            _tell(source, f"not copied: {', '.join(sorted(dropped))}", "note")


def _tell(source: Path, message: str, kind: str) -> None:
    tqdm.write(f"torchbh: {kind}: {source}: {message}", file=sys.stderr)


def _rank() -> tuple[int, int]:
    """This process's place among those that share the files, as torchrun sets it."""
    if "RANK" not in os.environ or "WORLD_SIZE" not in os.environ:
        return 0, 1
    rank, ranks = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    if not 0 <= rank < ranks:
        raise ValueError(f"RANK={rank} does not fit WORLD_SIZE={ranks}")
    return rank, ranks


def _wait_for_other_ranks() -> None:
    """torchrun stops every rank as soon as one fails, so a failure must wait for the rest."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return
    from torch import distributed

    store, rank, ranks = next(distributed.rendezvous("env://", timeout=datetime.timedelta(days=7)))
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    store.set(f"torchbh/{attempt}/{rank}", "done")
    store.wait([f"torchbh/{attempt}/{other}" for other in range(ranks)])
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the work is done: exit with its own code
