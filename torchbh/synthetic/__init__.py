"""Seeded problems with known answers, for training, tests and benchmarks."""

from torchbh.synthetic.lighting import field_error, shaded_scenes
from torchbh.synthetic.shadows import shaded_pages
from torchbh.synthetic.signals import smooth_gains
from torchbh.synthetic.sparse import calibration_problems, recovery_error, sparse_problems

__all__ = [
    "calibration_problems",
    "field_error",
    "recovery_error",
    "shaded_pages",
    "shaded_scenes",
    "smooth_gains",
    "sparse_problems",
]
