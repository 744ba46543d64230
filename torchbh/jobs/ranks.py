"""The processes that share the files, as torchrun starts them."""

import datetime
import functools
import os
import signal
from typing import Any


def place() -> tuple[int, int]:
    """This process's rank, and how many there are."""
    if "RANK" not in os.environ or "WORLD_SIZE" not in os.environ:
        return 0, 1
    rank, ranks = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    if not 0 <= rank < ranks:
        raise ValueError(f"RANK={rank} does not fit WORLD_SIZE={ranks}")
    return rank, ranks


def leads() -> bool:
    """Whether this is the rank that does what need be done only once."""
    return place()[0] == 0


def can_meet() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ and place()[1] > 1


def meet(occasion: str) -> None:
    """Wait until every rank has come this far. Only torchrun gives them the means."""
    if can_meet():
        rank, ranks = place()
        prefix = f"torchbh/{os.environ.get('TORCHELASTIC_RESTART_COUNT', '0')}/{occasion}"
        _store().set(f"{prefix}/{rank}", "here")
        _store().wait([f"{prefix}/{other}" for other in range(ranks)])


def leave_together() -> None:
    """torchrun stops every rank as soon as one fails, so a failure must wait for the rest."""
    if can_meet():
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the work is done: exit with its own code
        meet("leaving")


@functools.cache
def _store() -> Any:
    from torch import distributed

    return next(distributed.rendezvous("env://", timeout=datetime.timedelta(days=7)))[0]
