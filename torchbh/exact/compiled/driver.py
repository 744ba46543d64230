"""Hand a batch to the kernel, on several threads, and wrap what it returns.

A small problem is solved in the time of a few dozen tensor operations, so this file uses NumPy.
"""

import functools
import math
import threading
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchbh.exact.batch import Batch
from torchbh.exact.compiled.jit import Array
from torchbh.exact.compiled.kernel import Given, Results, work
from torchbh.exact.compiled.loading import kernel
from torchbh.exact.compiled.search import Limits
from torchbh.exact.constants import FEWER
from torchbh.plumbing import devices, host
from torchbh.plumbing.progress import Progress
from torchbh.solution import Solution

GROUP = 16  # problems whose ADMM products are taken together
# Multiplications in one Newton step of the whole batch: below the first, a thread costs more than
# it saves, and below the second, one problem is done before anyone could press Ctrl-C.
LITTLE_WORK, BRIEF_WORK = 1e6, 1e9
THREAD_FLOATS = 2**29  # for the copies of the dictionaries that the threads hold together
NEWTON_BYTES = 16  # for each pair of columns: the factor, and the one before it
PATIENCE = 0.5  # seconds that Ctrl-C waits for the threads to end their step


def build() -> None:
    """Compile the kernel, or load it."""
    vectors, matrices, counts = np.empty((0, 0)), np.empty((0, 0, 0)), np.zeros(2, np.int64)
    given = Given(vectors, vectors, np.empty(0), matrices, matrices, matrices, False, False)
    results = Results._make([vectors] * 8 + [np.empty(0)] * 2 + [counts] * 2)
    jobs = np.empty((0, 5), np.int64)
    kernel(work, given, Limits(0.0, 0.0, 0.0, counts, 0), jobs, counts, results)


def run(batch: Batch, bar: Progress | None) -> Solution:
    shape, (L, K), N = batch.shape, batch.B.shape[-2:], batch.C.shape[-1]
    count, lam = shape.numel(), np.empty(shape)
    lam[...] = _array(batch.lam) if isinstance(batch.lam, Tensor) else batch.lam or 0.0
    identity = np.empty((0, K))
    maps = [_array(A) if isinstance(A, Tensor) else identity for A in (batch.B, batch.C, batch.P)]
    B, C, P = (A.reshape(math.prod(A.shape[:-2]), *A.shape[-2:]) for A in maps)
    y, t = _array(batch.y).reshape(count, L), _array(batch.t).reshape(count, L)
    squared, warm = batch.priors[0].degree == 2, batch.start is not None
    given = Given(y, t, lam.reshape(count), B, C, P, squared, warm)

    vectors = [np.zeros((*shape, size)) for size in (K, N, L, L, L, L, L, batch.P.shape[-2])]
    if batch.start is not None:
        for vector, part in zip(vectors[:2] + vectors[4:], batch.start, strict=True):
            vector[...] = _array(part)
    numbers = [np.empty(shape, dtype) for dtype in (float, float, np.int64, np.int64)]
    rows = [v.reshape(count, v.shape[-1]) for v in vectors]
    results = Results._make(rows + [v.reshape(count) for v in numbers])

    effort = host.effort(count, L, K + N)
    threads = 1 if effort < LITTLE_WORK else min(torch.get_num_threads(), count)
    threads = max(1, min(threads, THREAD_FLOATS // (4 * L * (K + N))))
    # Only the l1 norm of a vector itself leaves columns out.
    needed = K + N if given.squared else min(K + N, 2 * L + K * bool(P.size))
    columns = K + N
    if threads * NEWTON_BYTES * columns**2 > devices.LITTLE:
        cpu, who = batch.y.device, f"solve, on {needed:,} columns,"
        devices.require_memory(NEWTON_BYTES * needed**2, cpu, who, FEWER)
        room = devices.free_memory(cpu) // NEWTON_BYTES
        threads = max(1, min(threads, room // needed**2))
        columns = math.isqrt(room // threads)
    max_iter = np.array([min(batch.max_iter, 2**62)])
    limits = Limits(batch.eps, *batch.tolerances, max_iter, columns)
    counters = np.zeros(2, np.int64)
    arguments = given, limits, _jobs(shape, maps, threads), counters, results
    task = functools.partial(kernel(work, *arguments), *arguments)
    if effort < (BRIEF_WORK if count == 1 else LITTLE_WORK):
        task()
    else:
        _on_threads(task, threads, limits, counters[1:], bar)

    h, m, w, x, xi, a, b, g = map(torch.from_numpy, vectors)
    objective, gap, iterations, status = map(torch.from_numpy, numbers)
    return Solution(
        h=h,
        m=m,
        w=w,
        x=x,
        xi=xi,
        objective=objective,
        gap=gap,
        iterations=iterations,
        status=status,
        duals=(a, b, g),
    )


def _on_threads(
    task: Callable[[], None], threads: int, limits: Limits, finished: Array, bar: Progress | None
) -> None:
    """The caller's thread only waits, so it hears Ctrl-C. A thread that is then deep in one step of
    a large problem is left to end it alone; otherwise none is left for a fork to break."""
    errors: list[BaseException] = []

    def guarded() -> None:
        try:
            task()
        except BaseException as error:
            errors.append(error)

    running = [
        threading.Thread(target=guarded, name="torchbh", daemon=True) for _ in range(threads)
    ]
    try:
        for thread in running:
            thread.start()
        for thread in running:
            while thread.is_alive():
                thread.join(0.1)
                if bar is not None:
                    bar.finished(int(finished[0]))
    finally:
        limits.max_iter[0], end = 0, time.monotonic() + PATIENCE
        for thread in filter(threading.Thread.is_alive, running):
            thread.join(max(0, end - time.monotonic()))
    if errors:
        raise errors[0]


def _array(value: Tensor) -> Array:
    """The kernel is compiled for one kind of array."""
    if value.dtype != torch.float64:
        value = value.detach().double()
    return np.asarray(value.numpy(force=True), order="C")


def _jobs(shape: torch.Size, maps: list[Array], threads: int) -> Array:
    """Groups of neighbouring problems that share their matrices, a few for each thread."""
    count = math.prod(shape)
    if count == 1:
        return np.array([[0, 1, 0, 0, 0]], np.int64)
    indices = [np.arange(math.prod(A.shape[:-2])).reshape(A.shape[:-2]) for A in maps]
    which = np.stack([np.broadcast_to(index, shape).ravel() for index in indices], -1)
    opens = np.arange(count) % max(1, min(GROUP, count // (4 * threads))) == 0
    opens[1:] |= (which[1:] != which[:-1]).any(-1)
    first = opens.nonzero()[0]
    return np.column_stack([first, np.append(first, count)[1:], which[first]]).astype(np.int64)
