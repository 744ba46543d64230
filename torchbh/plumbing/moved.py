"""The module paths that pickles of earlier versions name, and where their classes are now."""

import importlib
import sys
from types import ModuleType
from typing import Any

HOMES = {
    "torchbh.network": "torchbh.layers.network",
    "torchbh.unrolled": "torchbh.layers.schedule",
    "torchbh.shading": "torchbh.layers.shading",
    "torchbh.shading.estimator": "torchbh.layers.shading.estimator",
    "torchbh.shading.guide": "torchbh.layers.shading.guide",
    "torchbh.shading.layer": "torchbh.layers.shading.image",
    "torchbh.layers.shading.stack": "torchbh.flatfield",
    "torchbh.exact": "torchbh.maths.exact",
    "torchbh.exact.solver": "torchbh.maths.exact.solver",
    "torchbh.projection": "torchbh.maths.projection",
    "torchbh.theory": "torchbh.maths.theory",
}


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
