"""How the engine's functions are compiled. Called from Python, they stay ordinary functions."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import register_jitable
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives infinity, as it does in torch. No flag assumes that values are finite.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": False}
# Before Numba 0.66, llvmlite puts a function's attribute on its result, where LLVM refuses it.
_MARKS = numba.version_info.short >= (0, 66)
_ANY_ORDER = {"reassoc", "contract", "nsz"}


def jit(function: Function) -> Function:
    return _register(function)


def summing(function: Function) -> Function:
    """May add in any order, which lets a sum fill the lanes of a vector."""
    return _register(function, fastmath=_ANY_ORDER)


def inlined(function: Function) -> Function:
    """For the body of an inner loop."""
    return _register(function, fastmath=_ANY_ORDER, forceinline=True)


def _register(function: Function, **options: Any) -> Function:
    return register_jitable(**OPTIONS | options, pipeline_class=_AsPart)(function)


class _AsPart(Compiler):
    def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
        super().__init__(typing, target, _Part(target.codegen(), "part"), *rest)


class _Part(JITCodeLibrary):
    """The code of a function that only ever runs inside the kernel.

    Numba optimises and assembles each function with all that it calls, so a leaf is done again at
    every level above it. Leaving that to the kernel takes two thirds off the time to compile.
    Should Numba stop calling this method, that is all that is lost.
    """

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                shared = self._shared_module.get_function(function.name)
                if function.linkage.name == "external":
                    shared.linkage = "linkonce_odr"
                    if _MARKS and b"alwaysinline" not in b"".join(shared.attributes):
                        shared.add_function_attribute("noinline")
                function.linkage = "available_externally"
