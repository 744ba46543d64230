"""One-dimensional recordings in .npy, .npz, .mat and .wav files, in the type that they have."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io.wavfile

from torchbh.files.workspace import Variable, mat_variables, npz_variables

SUFFIXES = (".npy", ".npz", ".mat", ".wav")
CONVERT = (
    "save it as .npy, .npz, .mat or .wav, for instance by numpy.save, or by "
    "`ffmpeg -i FILE out.wav`"
)


class Recording(NamedTuple):
    name: str
    samples: np.ndarray  # a view of what the file holds, which for .npy stays on the disk
    zero: float = 0.0  # the value of silence

    def frames(self, starts: np.ndarray, length: int) -> np.ndarray:
        """In float64, which holds every type at every scale."""
        return self.samples[starts[:, None] + np.arange(length)].astype(np.float64) - self.zero


def read_recordings(path: Path, length: int) -> tuple[list[Recording], list[str]]:
    """Those in a file or below a folder, and notes. An array may hold several: they lie along its
    last axis if that has just `length` samples, and otherwise along its longest."""
    if not path.exists():
        raise ValueError(f"{path} does not exist")
    if path.is_dir():
        inside = (p for p in path.rglob("*") if p.is_file())
        found = sorted(
            p for p in inside if not any(v.startswith(".") for v in p.relative_to(path).parts)
        )
    else:
        found = [path]
    others = [p for p in found if p.suffix.lower() not in SUFFIXES]
    if len(others) == len(found):
        what = (
            f"{path} holds no recording that can be read"
            if path.is_dir()
            else f"{path} cannot be read"
        )
        raise ValueError(f"{what}; {CONVERT}")
    recordings: list[Recording] = []
    notes = (
        [f"{len(others)} file(s) of other formats are left out, such as {others[0]}; {CONVERT}"]
        if others
        else []
    )
    for file in (p for p in found if p.suffix.lower() in SUFFIXES):
        try:
            for name, array, zero in _arrays(file, notes):
                recordings += _channels(name, array, zero, length, notes)
        except MemoryError:
            raise
        except Exception as error:  # readers report damage with many unrelated types
            raise ValueError(f"cannot read {file}: {error}") from error
    return recordings, notes


def _arrays(path: Path, notes: list[str]) -> Iterator[tuple[str, np.ndarray, float]]:
    if (suffix := path.suffix.lower()) == ".npy":
        yield str(path), np.load(path, mmap_mode="r", allow_pickle=False), 0.0
    elif suffix == ".wav":
        with warnings.catch_warnings(action="ignore", category=scipy.io.wavfile.WavFileWarning):
            samples = scipy.io.wavfile.read(path)[1]
        for number, channel in enumerate(
            samples.reshape(len(samples), -1).T if len(samples) else ()
        ):
            yield f"{path}, channel {number + 1}", channel, 128.0 * (samples.dtype == np.uint8)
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


def _channels(
    name: str, array: np.ndarray, zero: float, length: int, notes: list[str]
) -> list[Recording]:
    if array.dtype.kind not in "buif":
        notes.append(f"{name} is left out, as it holds {array.dtype} and not real numbers")
        return []
    array = np.atleast_1d(array.squeeze())
    if array.shape[-1] != length:
        array = np.moveaxis(array, int(np.argmax(array.shape)), -1)
    rows = list(np.ndindex(array.shape[:-1]))
    return [Recording(f"{name}, {list(row)}" if row else name, array[row], zero) for row in rows]
