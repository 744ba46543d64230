"""All that pickles of earlier releases need: where their classes went, and what those gained."""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

_PICTURES = ("consensus", "darkness", "field", "guide", "image", "mosaic", "page", "volume")
HOMES = {
    "torchbh.admm.inputs": "torchbh.problem.inputs",
    "torchbh.admm.linear": "torchbh.problem.factors",
    "torchbh.admm.network": "torchbh.network",
    "torchbh.admm.terms": "torchbh.problem.terms",
    "torchbh.unrolled": "torchbh.admm.schedule",
    "torchbh.projection": "torchbh.admm.projection",
    "torchbh.theory": "torchbh.exact.theory",
    "torchbh.vision.flatfield": "torchbh.flatfield",
    "torchbh.shading": "torchbh.vision",
    "torchbh.shading.estimator": "torchbh.vision.image_estimator",
    "torchbh.shading.guide": "torchbh.vision.guide",
    "torchbh.shading.layer": "torchbh.vision.image",
    "torchbh.layers": "torchbh.admm",
    "torchbh.layers.factor": "torchbh.admm.stored",
    "torchbh.layers.network": "torchbh.network",
    "torchbh.layers.schedule": "torchbh.admm.schedule",
    "torchbh.layers.shading": "torchbh.vision",
    "torchbh.layers.shading.estimator": "torchbh.vision.image_estimator",
    "torchbh.layers.shading.paper": "torchbh.vision.page_estimator",
    "torchbh.layers.shading.stack": "torchbh.flatfield",
    **{f"torchbh.layers.shading.{name}": f"torchbh.vision.{name}" for name in _PICTURES},
    "torchbh.maths": "torchbh.admm",
    "torchbh.maths.exact": "torchbh.exact",
    "torchbh.maths.exact.solver": "torchbh.exact.solver",
    "torchbh.maths.projection": "torchbh.admm.projection",
    "torchbh.maths.theory": "torchbh.exact.theory",
}
RENAMED = {"Sparse": "SparseMatrix"}
# The attributes that each class has gained, with the values that keep its old behaviour.
GAINED: dict[str, dict[str, Any]] = {
    "BranchHull": {
        "rescale": False,
        "priors": None,
        "signs": "known",
        "kernels": "auto",
        "operator": None,
        "noise": None,
    },
    "Schedule": {"tightening": None, "mix": None},
    "Guide": {"colour": False},
    "PaperEstimator": {"review": None},
    "ShadingCorrection": {"per_channel": False, "white": False, "max_gain": None},
    "VolumeCorrection": {"rounds": 1},
}


class Unpickled:
    """Goes before `nn.Module` among the bases of each class in `GAINED`."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[misc]
        for cls in type(self).__mro__:
            for name, value in GAINED.get(cls.__name__, {}).items():
                if not hasattr(self, name):
                    setattr(self, name, value)


def drop_old_factors(network: Any) -> None:
    """A `BranchHull` of the first two releases held its factors as buffers of its own."""
    vars(network).pop("_factorised", None)
    for name in [name for name in network._buffers if name.startswith(("_h_", "_m_"))]:
        delattr(network, name)


def old_names(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module that holds a class in `RENAMED`."""

    def find(name: str) -> Any:
        if name not in RENAMED:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(sys.modules[module], RENAMED[name])

    return find


class _Signpost(ModuleType):
    """Imports its target only when a name is asked of it."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that walk `sys.modules` ask every module for these
            raise AttributeError(name)
        inner = f"{self.__name__}.{name}"
        if inner in HOMES:
            return sys.modules[inner]
        return getattr(importlib.import_module(HOMES[self.__name__]), name)


def put_up_signposts() -> None:
    sys.modules.update({name: _Signpost(name) for name in HOMES})
