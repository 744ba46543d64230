"""One-dimensional recordings in .npy, .npz, .mat and .wav files, in the type that they have."""

import atexit
import contextlib
import functools
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchbh.files.wav import read_wav
from torchbh.files.workspace import Variable, mat_variables, npz_variables

SUFFIXES = (".npy", ".npz", ".mat", ".wav")
CONVERT = (
    "save it as .npy, .npz, .mat or .wav, for instance by numpy.save, or by "
    "`ffmpeg -i FILE out.wav`"
)
CLASSES = 100  # whole numbers from -1 up to this are too coarse for a signal
LABELS = "it holds only small whole numbers, or two values, like labels"


class Mapped:
    """A row of a memory map, which keeps no file open, and is pickled without its samples."""

    def __init__(self, row: np.ndarray) -> None:
        whole: Any = row
        while isinstance(whole.base, np.ndarray):
            whole = whole.base
        self.path, self.size = whole.filename, len(row)
        offset = whole.offset + row.ctypes.data - whole.ctypes.data
        self.layout: dict[str, Any] = {"dtype": row.dtype, "offset": offset, "strides": row.strides}

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.ndarray(self.size, buffer=np.memmap(self.path, "u1", "r"), **self.layout)[index]


class Recording(NamedTuple):
    name: str
    samples: np.ndarray | Mapped
    zero: float = 0.0  # the value of silence
    file: str = ""
    array: str = ""  # the name of that which it is a row of

    def frames(self, starts: np.ndarray, length: int) -> np.ndarray:
        """In float64, which holds every type at every scale."""
        return self.samples[starts[:, None] + np.arange(length)].astype(np.float64) - self.zero


def find_recordings(path: Path) -> tuple[list[Path], list[str]]:
    """The file, or those below a folder, and notes."""
    if not path.exists():
        raise ValueError(f"{path} does not exist")
    inside = (p for p in sorted(path.rglob("*")) if p.is_file())
    shown = [p for p in inside if not any(v.startswith(".") for v in p.relative_to(path).parts)]
    found = [p for p in shown or [path] if p.suffix.lower() in SUFFIXES and p.is_file()]
    if not found:
        what = "holds no recording that can be read" if path.is_dir() else "cannot be read"
        raise ValueError(f"{path} {what}; {CONVERT}")
    if others := [p for p in shown if p.suffix.lower() not in SUFFIXES]:
        note = f"{len(others)} file(s) of other formats are left out, such as {others[0]}"
        return found, [f"{note}; {CONVERT}"]
    return found, []


def read_recordings(path: Path, length: int) -> tuple[list[Recording], list[str]]:
    """Those in a file or below a folder, left on the disk, and notes."""
    (files, notes), rates = find_recordings(path), dict[int, Path]()
    by_fault: dict[str, list[Recording]] = {"": []}
    for file in files:
        with reading(file):
            for name, array, zero in _arrays(file, notes, rates):
                for fault, one in _rows(file, name, array, zero, length, notes):
                    by_fault.setdefault(fault, []).append(one)
    recordings = by_fault.pop("") or by_fault.pop(LABELS, [])
    for fault, (first, *more) in by_fault.items():
        others = f", and {len(more)} more like it," if more else ""
        notes.append(f"{first.name}{others} is left out, as {fault}")
    if len(rates) > 1:
        mixed = ", ".join(f"{rate} Hz in {file}" for rate, file in rates.items())
        notes.append(f"sample rates are mixed ({mixed}); make them one by ffmpeg's `-ar`")
    if not recordings:
        raise ValueError("; ".join([f"{path} holds no signal", *notes]))
    return recordings, notes


@contextlib.contextmanager
def reading(file: Path, verb: str = "read") -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # readers report damage with many unrelated types
        raise ValueError(f"cannot {verb} {file}: {error}") from error


def time_axis(name: str, shape: tuple[int, ...], length: int, notes: list[str]) -> int:
    """The last axis if that has just `length` samples, and otherwise the longest."""
    long = [axis for axis, size in enumerate(shape) if size > 1] or [0]
    if shape[long[-1]] == length:
        return long[-1]
    if sum(size >= length for size in shape) > 1:
        notes.append(
            f"{name} has shape {shape}, and its longest axis is taken for time; if that is wrong, "
            "save each recording as an array of its own in an .npz file"
        )
    return int(np.argmax(shape))


def no_signal(row: np.ndarray) -> str:
    """Why a row of an array is something else, if it is."""
    if row.dtype.kind not in "buif":
        return f"it holds {row.dtype} values, and not real numbers"
    if row.dtype.kind == "b":
        return LABELS
    if np.isnan(row.min(initial=0)):
        row = row[~np.isnan(row)]
    if len(row) < 8 or row.min() == row.max():  # too little to tell
        return ""
    if (row[1:] >= row[:-1]).all() or (row[1:] <= row[:-1]).all():
        return "it only rises or falls, like a time axis"
    if ((row == row.min()) | (row == row.max())).all():
        return LABELS
    return LABELS * bool(row.min() >= -1 and row.max() < CLASSES and not (row % 1).any())


def _arrays(
    path: Path, notes: list[str], rates: dict[int, Path]
) -> Iterator[tuple[str, np.ndarray, float]]:
    if (suffix := path.suffix.lower()) == ".npy":
        yield str(path), np.lib.format.open_memmap(path, "r"), 0.0
    elif suffix == ".wav":
        rates.setdefault((wav := read_wav(path)).rate, path)
        notes += [f"{path}: {wav.fault}"] if wav.fault else []
        yield str(path), wav.samples(), wav.zero
    else:
        with path.open("rb") as file:
            waiting: list[Variable] = list(
                (mat_variables if suffix == ".mat" else npz_variables)(file)
            )
            for variable in waiting:
                if variable.kind == "struct":
                    waiting += variable.load()
                elif variable.kind == "array":
                    yield f"{path}, {variable.name}", variable.load(), 0.0
                else:
                    notes.append(f"{path}: {variable.name} is left out, as it is {variable.kind}")


def _rows(
    file: Path, name: str, array: np.ndarray, zero: float, length: int, notes: list[str]
) -> Iterator[tuple[str, Recording]]:
    """Each with why it is no signal, if it is none."""
    sound, array = file.suffix.lower() == ".wav", np.atleast_1d(array)
    if (long := array.size >= length) and not getattr(array, "filename", None):
        np.save(spilt := Path(_scratch().name, f"{uuid.uuid4()}.npy"), array)
        array = np.load(spilt, mmap_mode="r")
    array = np.moveaxis(array, 0 if sound else time_axis(name, array.shape, length, notes), -1)
    for place in np.ndindex(array.shape[:-1]):
        row, which = array[place], f", {list(place)}" * (array.size > array.shape[-1])
        samples = Mapped(row) if long else np.array(row)
        yield (
            "" if sound else no_signal(row),
            Recording(name + which, samples, zero, str(file), name),
        )


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """For arrays that cannot be mapped where they are, so that workers share them too."""
    folder = tempfile.TemporaryDirectory(prefix="torchbh-")
    atexit.register(folder.cleanup)
    return folder
