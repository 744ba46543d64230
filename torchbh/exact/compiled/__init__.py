"""The engine for dense problems on a CPU, in Numba. Each file has its twin in the tensor engine.

`driver.py` and `loading.py` are Python, and `fronts.py` lends a sparse factor to the tensor engine.
The rest is compiled, as plain loops: array expressions
and slice assignments would multiply the time that Numba takes over it.
"""

import functools
import importlib
import warnings
from types import ModuleType


def load(name: str) -> ModuleType | None:
    """One of these modules, or None without Numba. Nothing imports them sooner."""
    return importlib.import_module(f"{__name__}.{name}") if _has_numba() else None


@functools.cache
def _has_numba() -> bool:
    try:
        importlib.import_module(f"{__name__}.jit")
    except Exception as error:  # a broken installation raises more than ImportError
        message = f"Numba cannot be loaded ({error}), so solve uses the slower tensor engine"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return False
    return True
