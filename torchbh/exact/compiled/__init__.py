"""The engine for dense problems on a CPU, in Numba. Each file has its twin in the tensor engine.

`driver.py` and `loading.py` are Python, and `fronts.py` lends a sparse factor to the tensor engine.
The rest is compiled, as plain loops: array expressions
and slice assignments would multiply the time that Numba takes over it.
"""

import importlib
import warnings
from types import ModuleType

_loaded: dict[str, ModuleType | Exception] = {}


def load(name: str) -> ModuleType | None:
    """One of these modules with its kernel built, or None. Nothing imports them sooner."""
    if name not in _loaded and (failure := _failure()) is not None:
        _loaded[name] = failure
    if name not in _loaded:
        try:
            module = importlib.import_module(f"{__name__}.{name}")
            module.build()
            _loaded[name] = module
        except Exception as error:  # a broken installation, or compiler, raises many types
            _loaded[name] = error
            warnings.warn(status(), RuntimeWarning, stacklevel=2)
    return found if isinstance(found := _loaded[name], ModuleType) else None


def status() -> str:
    """Whether the engine works, and where it is cached."""
    if _failure() is None and load("driver"):
        folder = importlib.import_module(f"{__name__}.loading").folder()
        return f"compiled engine: ready; cache: {folder or 'none, as no folder can be written'}"
    cause = " ".join(str(_failure()).split())[:200]
    return f"Numba cannot be loaded, or cannot compile ({cause}), so the slower tensor engine runs"


def _failure() -> Exception | None:
    return next((v for v in _loaded.values() if isinstance(v, Exception)), None)
