"""Share a routine's items among as many threads as torch uses."""

import ctypes
import functools
import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

WORTH_A_THREAD = 2**21  # operations on single numbers, which take longer than waking one
_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def share(work: Callable[[int, int], None], items: int, operations: int) -> None:
    """`work(first, last)`, over all the items. It must let go of Python's lock."""
    count = min(torch.get_num_threads(), items, operations // WORTH_A_THREAD)
    if count < 2:
        return work(0, items)
    spans = itertools.pairwise([items * i // count for i in range(count + 1)])

    def take(_: object) -> None:
        for span in spans:
            work(*span)

    if parallel := _torchs_threads():
        parallel(_TASK(take), None, torch.get_num_threads(), 0)
        for span in spans:  # in case an interrupt ended a thread's turn
            work(*span)
        return None
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(take, range(count)))
    return None


@functools.cache
def _torchs_threads() -> Any:
    """They spin for a while after each operation, so others would have to compete with them."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    parallel.argtypes = _TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    return parallel
