"""Which engine searches, and why.

The compiled engine takes one problem from its start to its certificate in a core's cache, with no
cost for each operation. It needs dense matrices in the host's memory, and the l1 or the l2 norm
on both factors. The tensor engine moves a
whole batch with each operation, on any device and for any map. Both return a float64 `Solution`
with no gradients, and give the same statuses.
"""

from collections.abc import Callable

from torchbh.admm.terms import is_standard
from torchbh.exact import compiled
from torchbh.exact.batch import Batch
from torchbh.exact.tensor import search
from torchbh.plumbing.progress import Progress
from torchbh.solution import Solution

ENGINES = ("auto", "compiled", "tensor")
Engine = Callable[[Batch, Progress | None], Solution]


def choose(name: str, batch: Batch) -> Engine:
    suits = batch.dense and batch.y.is_cpu
    if name == "compiled" and not suits:
        found = f"they are on {batch.y.device}" if batch.dense else "one is sparse or an operator"
        raise ValueError(
            f"engine='compiled' needs B, C and P as dense matrices on the CPU, but {found}; "
            "use engine='auto'"
        )
    plain = is_standard(batch.priors) and batch.priors[0].degree == batch.priors[1].degree
    driver = compiled.load("driver") if suits and plain and name != "tensor" else None
    return search.run if driver is None else driver.run
