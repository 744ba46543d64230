"""Recover two signals from their entrywise product with the BranchHull convex programs."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from torchbh.plumbing import moved

if TYPE_CHECKING:
    from torchbh import dictionaries, operators, presets, synthetic, transforms  # noqa: F401
    from torchbh.flatfield import FlatField
    from torchbh.layers.network import BranchHull
    from torchbh.layers.shading.image import ShadingCorrection
    from torchbh.layers.shading.page import PageCorrection
    from torchbh.layers.shading.volume import VolumeCorrection
    from torchbh.maths.exact.solver import solve
    from torchbh.maths.projection import project
    from torchbh.maths.theory import sample_bound
    from torchbh.recovery.entry import recover
    from torchbh.solution import ConvergenceWarning, Recovery, Solution, Status

__version__ = "0.2.0"
__all__ = [
    "BranchHull",
    "ConvergenceWarning",
    "FlatField",
    "PageCorrection",
    "Recovery",
    "ShadingCorrection",
    "Solution",
    "Status",
    "VolumeCorrection",
    "project",
    "recover",
    "sample_bound",
    "solve",
]

# Names load on first use, so that `torchbh --help` does not wait for torch.
_HOMES = {
    "BranchHull": "layers.network",
    "ConvergenceWarning": "solution",
    "FlatField": "flatfield",
    "PageCorrection": "layers.shading.page",
    "Recovery": "solution",
    "ShadingCorrection": "layers.shading.image",
    "Solution": "solution",
    "Status": "solution",
    "VolumeCorrection": "layers.shading.volume",
    "project": "maths.projection",
    "recover": "recovery.entry",
    "sample_bound": "maths.theory",
    "solve": "maths.exact.solver",
}
_MODULES = ("dictionaries", "operators", "presets", "synthetic", "transforms")
moved.put_up_signposts()


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"torchbh.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"torchbh.{_HOMES[name]}"), name)
    if f"torchbh.{name}" in moved.HOMES:
        return sys.modules[f"torchbh.{name}"]
    raise AttributeError(f"module 'torchbh' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]
