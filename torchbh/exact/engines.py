"""Which engine searches, and why.

The compiled engine takes one problem from its start to its certificate in a core's cache, with no
cost for each operation. It needs dense matrices in the host's memory, and the l1 or the l2 norm
on both factors. The tensor engine moves a whole batch with each operation, on any device and for
any map. Both return a float64 `Solution` with no gradients, under the same certificate.
"""

from collections.abc import Callable

from torchbh.exact import compiled
from torchbh.exact.batch import Batch
from torchbh.exact.tensor.repeated import Repeated
from torchbh.exact.tensor.search import Search
from torchbh.plumbing import host
from torchbh.plumbing.progress import Progress
from torchbh.problem.terms import is_standard
from torchbh.solution import Solution

ENGINES = ("auto", "compiled", "tensor")
Engine = Callable[[Batch, Progress | None], Solution]


def leaves_the_device(name: str, batch: Batch) -> bool:
    """Whether the host searches, though the batch is elsewhere."""
    device, columns = batch.y.device, batch.B.shape[-1] + batch.C.shape[-1]
    if batch.y.is_cpu or host.is_needed(device):
        return not batch.y.is_cpu
    work = host.effort(batch.shape.numel(), batch.y.shape[-1], columns) if name == "auto" else 0
    wanted = name != "tensor" and _suits(batch) and host.is_better(device, work)
    return wanted and compiled.load("driver") is not None


def choose(name: str, batch: Batch) -> Engine:
    if batch.penalties:
        return Repeated.run
    if name == "compiled" and not batch.dense:
        raise ValueError(
            "engine='compiled' works with dense matrices on the CPU, but B, C or P is sparse or an "
            "operator; use engine='auto'"
        )
    wanted = name != "tensor" and batch.y.is_cpu and _suits(batch)
    driver = compiled.load("driver") if wanted else None
    return Search.run if driver is None else driver.run


def _suits(batch: Batch) -> bool:
    of_h, of_m = batch.priors
    return batch.dense and is_standard(batch.priors) and of_h.degree == of_m.degree
