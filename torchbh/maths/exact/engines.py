"""Which engine searches, and why.

The compiled engine takes one problem from its start to its certificate in a core's cache, with no
cost for each operation. It needs dense matrices in the host's memory. The tensor engine moves a
whole batch with each operation, on any device and for any map. Both return a float64 `Solution`
with no gradients, and give the same statuses.
"""

import functools
import warnings
from collections.abc import Callable

from torchbh.maths.exact.batch import Batch
from torchbh.maths.exact.tensor import search
from torchbh.solution import Solution

ENGINES = ("auto", "compiled", "tensor")
# The second argument, if any, is told now and then how many problems are finished.
Engine = Callable[[Batch, Callable[[int], None] | None], Solution]


def choose(name: str, batch: Batch) -> Engine:
    suits = batch.dense and batch.y.is_cpu
    if name == "compiled" and not suits:
        found = f"they are on {batch.y.device}" if batch.dense else "one is sparse or an operator"
        raise ValueError(
            f"engine='compiled' needs B, C and P as dense matrices on the CPU, but {found}; "
            "use engine='auto'"
        )
    return _compiled() if suits and name != "tensor" else search.run


@functools.cache
def _compiled() -> Engine:
    try:
        from torchbh.maths.exact.compiled.driver import run
    except Exception as error:  # a broken installation raises more than ImportError
        warnings.warn(
            f"Numba cannot be loaded ({error}), so solve uses the slower tensor engine",
            RuntimeWarning,
            stacklevel=5,
        )
        return search.run
    return run
