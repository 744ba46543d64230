"""Formulas in plain torch, run as fused kernels.

A formula takes tensors, works on them entry by entry, and returns a tuple. `run(formula, ...)`
calls it, for the `run` that `choose` gives. To fuse it, it is called once on the `symbols.py`;
`tracing.py` differentiates what it did; and `cpu.py` or `gpu.py` writes that out as a kernel.
"""

from torchbh.kernels.calls import Table
from torchbh.kernels.choice import CHOICES, Run, choose, reference, status
from torchbh.kernels.repeating import repeated
from torchbh.kernels.symbols import refined, rough_cube_root

__all__ = [
    "CHOICES",
    "Run",
    "Table",
    "choose",
    "reference",
    "refined",
    "repeated",
    "rough_cube_root",
    "status",
]
