"""Recover two signals from their entrywise product with the BranchHull convex programs."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from torchbh.plumbing import legacy

if TYPE_CHECKING:
    from torchbh import dictionaries, formats, operators, presets, priors, synthetic, transforms  # noqa: F401
    from torchbh.admm.projection import project
    from torchbh.exact.solver import solve
    from torchbh.exact.theory import sample_bound
    from torchbh.flatfield import FlatField
    from torchbh.network import BranchHull
    from torchbh.presets.restoring import restore
    from torchbh.recovery.entry import recover
    from torchbh.solution import ConvergenceWarning, Recovery, Solution, Status
    from torchbh.vision.image import ShadingCorrection
    from torchbh.vision.page import PageCorrection
    from torchbh.vision.steady import Steady
    from torchbh.vision.volume import VolumeCorrection

__version__ = "0.4.0"
__all__ = [
    "BranchHull",
    "ConvergenceWarning",
    "FlatField",
    "PageCorrection",
    "Recovery",
    "ShadingCorrection",
    "Solution",
    "Status",
    "Steady",
    "VolumeCorrection",
    "project",
    "recover",
    "restore",
    "sample_bound",
    "solve",
]

# Names load on first use, so that `torchbh --help` does not wait for torch.
_HOMES = {
    "BranchHull": "network",
    "ConvergenceWarning": "solution",
    "FlatField": "flatfield",
    "PageCorrection": "vision.page",
    "Recovery": "solution",
    "ShadingCorrection": "vision.image",
    "Solution": "solution",
    "Status": "solution",
    "Steady": "vision.steady",
    "VolumeCorrection": "vision.volume",
    "project": "admm.projection",
    "recover": "recovery.entry",
    "restore": "presets.restoring",
    "sample_bound": "exact.theory",
    "solve": "exact.solver",
}
_MODULES = ("dictionaries", "formats", "operators", "presets", "priors", "synthetic", "transforms")
legacy.put_up_signposts()


def __getattr__(name: str) -> Any:
    if name in (*_MODULES, "flatfield", "network"):
        return importlib.import_module(f"torchbh.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"torchbh.{_HOMES[name]}"), name)
    if f"torchbh.{name}" in legacy.HOMES:
        return sys.modules[f"torchbh.{name}"]
    raise AttributeError(f"module 'torchbh' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]
