"""`torchbh correct`."""

import argparse

from torchbh.cli.common import tell
from torchbh.jobs import ranks
from torchbh.jobs.correct import correct
from torchbh.jobs.options import Options


def run(arguments: argparse.Namespace) -> int:
    counts, (rank, size) = correct(Options(**vars(arguments), tell=tell)), ranks.place()
    alone = size == 1 and counts.total() - counts["ignored"] == 1
    if not (alone and counts["failed"]):  # whose error says all
        summary = ", ".join(f"{counts[name]} {name}" for name in ("corrected", "skipped", "failed"))
        summary += f"; {counts['copied']} file(s) copied as they are" if counts["copied"] else ""
        summary += f"; {counts['ignored']} other file(s) ignored" if counts["ignored"] else ""
        print(f"rank {rank}: {summary}\n" if size > 1 else f"{summary}\n", end="", flush=True)
    ranks.leave_together()
    return 1 if counts["failed"] else 0
