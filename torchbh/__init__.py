"""Recover two signals from their entrywise product with the BranchHull convex programs."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchbh import dictionaries, operators, presets, synthetic, transforms  # noqa: F401
    from torchbh.exact.solver import solve
    from torchbh.network import BranchHull
    from torchbh.projection import project
    from torchbh.shading.layer import ShadingCorrection
    from torchbh.solution import ConvergenceWarning, Solution, Status
    from torchbh.theory import sample_bound

__version__ = "0.1.0"
__all__ = [
    "BranchHull",
    "ConvergenceWarning",
    "ShadingCorrection",
    "Solution",
    "Status",
    "project",
    "sample_bound",
    "solve",
]

# Names load on first use, so that `torchbh --help` does not wait for torch.
_HOMES = {
    "BranchHull": "network",
    "ConvergenceWarning": "solution",
    "ShadingCorrection": "shading.layer",
    "Solution": "solution",
    "Status": "solution",
    "project": "projection",
    "sample_bound": "theory",
    "solve": "exact.solver",
}
_MODULES = ("dictionaries", "operators", "presets", "synthetic", "transforms")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"torchbh.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"torchbh.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchbh' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]
