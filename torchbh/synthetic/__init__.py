"""Seeded problems with known answers, for training, tests and benchmarks."""

import importlib
from typing import TYPE_CHECKING, Any

from torchbh.synthetic.signals import smooth_gains
from torchbh.synthetic.sparse import calibration_problems, recovery_error, sparse_problems

if TYPE_CHECKING:
    from torchbh.synthetic.lighting import field_error, shaded_scenes
    from torchbh.synthetic.shadows import shaded_pages

__all__ = [
    "calibration_problems",
    "field_error",
    "recovery_error",
    "shaded_pages",
    "shaded_scenes",
    "smooth_gains",
    "sparse_problems",
]

# Pictures need Pillow, so they load on first use.
_HOMES = {"field_error": "lighting", "shaded_scenes": "lighting", "shaded_pages": "shadows"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
