"""Compile a kernel once, and find it again in later processes.

Numba notices an edit only in the file of the function that it caches, not in those that it calls.
So each state of the source gets a folder of its own.
"""

import contextlib
import hashlib
import os
import shutil
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import numba

from torchbh.exact.compiled.jit import OPTIONS

_PACKAGE = Path(__file__).parents[2]
_COMPILED = (
    *("exact/compiled/*.py", "exact/constants.py", "solution.py", "admm/hull.py"),
    *("kernels/symbols.py", "kernels/tracing.py", "kernels/vectors.py"),
)
_SOURCES = [path for pattern in _COMPILED for path in _PACKAGE.glob(pattern)]
SEAL = "checksums"
LONGEST_BUILD = 600  # seconds, after which a process stops waiting for another
_CONFIG: Any = numba.config
_lock = threading.Lock()
Kernel = Callable[..., None]
_kernels: dict[Kernel, Kernel] = {}


def kernel(work: Kernel, *arguments: Any) -> Kernel:
    """`work`, compiled for the types of these arguments, which are the same in every call."""
    if work not in _kernels:
        with _lock:
            if work not in _kernels:
                _kernels[work] = _load(work, tuple(map(numba.typeof, arguments)))
    return _kernels[work]


def _load(work: Kernel, signature: tuple[Any, ...]) -> Kernel:
    if (root := folder()) is not None:
        own = root / work.__module__.rpartition(".")[2]
        # Of several processes that start together, one compiles and the others then load.
        with contextlib.suppress(OSError), _locked(own):
            if not _is_sound(own):  # damaged machine code would crash the process, and not raise
                shutil.rmtree(own, ignore_errors=True)
            built = _compile(work, signature, own)
            with contextlib.suppress(OSError):
                _seal(own)
            return built
    return _compile(work, signature, None)


def _locked(path: Path) -> contextlib.AbstractContextManager[object]:
    """Some file systems have no locks, and asking for one there would fail or wait for ever."""
    trial = path.with_suffix(f".{uuid.uuid4().hex}.lock")
    try:
        with filelock.FileLock(trial, timeout=0):
            return filelock.FileLock(path.with_suffix(".lock"), timeout=LONGEST_BUILD)
    except (NotImplementedError, OSError):
        return contextlib.nullcontext()
    finally:
        trial.unlink(missing_ok=True)


def _checksums(path: Path) -> bytes:
    files = sorted(path.rglob("*.nb[ci]"))
    return b"".join(hashlib.sha256(file.read_bytes()).digest() for file in files)


def _is_sound(path: Path) -> bool:
    return (path / SEAL).is_file() and (path / SEAL).read_bytes() == _checksums(path)


def _seal(path: Path) -> None:
    if not _is_sound(path):
        (path / SEAL).write_bytes(_checksums(path))


def _compile(work: Kernel, signature: tuple[Any, ...], folder: Path | None) -> Kernel:
    theirs, _CONFIG.CACHE_DIR = _CONFIG.CACHE_DIR, str(folder or "")
    try:
        dispatcher = numba.njit(work, nogil=True, cache=folder is not None, **OPTIONS)
    finally:
        _CONFIG.CACHE_DIR = theirs
    with numba.core.event.install_listener("numba:compile", _Announcer(dispatcher, folder)):
        return dispatcher.compile(signature)


class _Announcer(numba.core.event.Listener):
    def __init__(self, dispatcher: Any, folder: Path | None) -> None:
        self.dispatcher, self.folder = dispatcher, folder

    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"] is self.dispatcher:
            news = f"This happens once: it is cached in {self.folder}"
            if self.folder is None:
                news = "No folder can be written; set NUMBA_CACHE_DIR to do this only once"
            print(f"torchbh: compiling a solver, for up to a minute. {news}", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


def folder() -> Path | None:
    """The first that can be written."""
    digest = hashlib.sha256(f"{numba.__version__} {sys.version}".encode())
    for source in sorted(_SOURCES):
        digest.update(source.read_bytes())
    for root in _roots():
        with contextlib.suppress(OSError):
            path = root / digest.hexdigest()[:16]
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
            return path
    return None


def _roots() -> Iterator[Path]:
    if chosen := _CONFIG.CACHE_DIR:
        yield Path(chosen) / "torchbh"
    home = Path(os.path.expanduser("~"))  # noqa: PTH111, as `Path.home` raises if there is none
    if cache := os.environ.get("XDG_CACHE_HOME"):
        yield Path(cache) / "torchbh"
    if home.is_absolute() and home.is_dir():
        yield home / ".cache" / "torchbh"
    # The cache is code, so a folder that others could have filled is never used.
    with contextlib.suppress(OSError, AttributeError):
        own = Path(tempfile.gettempdir()) / f"torchbh-{os.getuid()}"
        own.mkdir(mode=0o700, exist_ok=True)
        if (found := own.lstat()).st_uid == os.getuid() and not found.st_mode & 0o077:
            yield own


def _forget_the_lock() -> None:
    """A child has none of its parent's other threads, one of which may have held it."""
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_the_lock)
