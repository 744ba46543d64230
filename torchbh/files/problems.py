"""Problems and results as NumPy (.npz) and MATLAB (.mat) files. Nothing is ever unpickled."""

import math
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import scipy.io
import scipy.sparse
import torch
from numpy.lib import format as npy
from torch import Tensor

from torchbh.atomic import replacing
from torchbh.solution import Solution, Status

RESULT_VERSION = 1
SUFFIXES = (".npz", ".mat")
_NAMES = ("y", "B", "C", "t", "P", "lam")
_RESULTS = ("h", "m", "w", "x", "xi", "objective", "gap", "iterations", "converged", "status")


class StoredProblem(NamedTuple):
    arguments: dict[str, Any]  # for `solve`
    in_columns: bool  # whether the file held a batch with one problem in each column


def read_problem(path: Path) -> StoredProblem:
    """y, B and C, and t, P and lam if they are there."""
    arrays = _read(path, required=("y", "B", "C"))
    L, in_columns = arrays["B"].shape[-2], False
    for name in sorted({"y", "t"} & arrays.keys()):
        value = arrays[name]
        if value.ndim == 2 and value.numel() == L:
            arrays[name] = value.flatten()
        elif value.shape == (L, L) and path.suffix.lower() == ".mat":
            raise ValueError(
                f"{name} is {L} x {L}, so its problems could be rows or columns; split the batch"
            )
        elif value.ndim == 2 and value.shape[1] != L and value.shape[0] == L:
            arrays[name], in_columns = value.T, True
    return StoredProblem(arrays, in_columns)


def read_dictionaries(path: Path) -> dict[str, Tensor]:
    """B and C, and P if it is there."""
    arrays = _read(path, required=("B", "C"))
    return {name: arrays[name] for name in "BCP" if name in arrays}


def write_result(path: Path, solution: Solution, *, in_columns: bool) -> None:
    arrays = {name: getattr(solution, name).detach().cpu().numpy() for name in _RESULTS}
    arrays = {name: value.T if in_columns else value for name, value in arrays.items()}
    arrays["status_names"] = np.array([status.name for status in Status])
    arrays["format_version"] = np.array(RESULT_VERSION)
    with replacing(path) as file:
        if path.suffix.lower() == ".mat":
            scipy.io.savemat(file, arrays, oned_as="column")
        else:
            np.savez(file, **arrays)


def _read(path: Path, required: tuple[str, ...]) -> dict[str, Tensor]:
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"{path} must be an .npz or .mat file")
    is_mat = path.suffix.lower() == ".mat"
    with path.open("rb") as file:
        shapes = _decode(path, _mat_shapes if is_mat else _npz_shapes, file)
        if missing := [name for name in required if name not in shapes]:
            held = ", ".join(shapes) or "nothing"
            raise ValueError(f"{path} lacks {', '.join(missing)}; it holds {held}")
        shapes = {name: shape for name, shape in shapes.items() if name in _NAMES}
        _check_fits(shapes)
        file.seek(0)
        arrays = _decode(path, _load_mat if is_mat else _load_npz, file, list(shapes))

    # An empty optional array, such as MATLAB's [], means that it was left out.
    given = [name for name in shapes if name in required or math.prod(shapes[name])]
    tensors = {name: _tensor(name, arrays[name]) for name in given}
    for name in tensors.keys() & set("BCP"):
        if tensors[name].ndim < 2:
            raise ValueError(f"{name} must be a matrix, got shape {tuple(tensors[name].shape)}")
    return tensors


def _decode(path: Path, reader: Any, *arguments: Any) -> Any:
    try:
        return reader(*arguments)
    except NotImplementedError as error:
        raise ValueError(f"{path} is a MATLAB 7.3 file; save it again with -v7") from error
    except MemoryError:
        raise
    except Exception as error:  # readers report damage with many unrelated types
        raise ValueError(f"cannot read {path}: {error}") from error


def _mat_shapes(file: Any) -> dict[str, tuple[int, ...]]:
    return {name: shape for name, shape, _ in scipy.io.whosmat(file)}


def _load_mat(file: Any, names: list[str]) -> Any:
    return scipy.io.loadmat(file, variable_names=names)


def _npz_shapes(file: Any) -> dict[str, tuple[int, ...]]:
    shapes = {}
    with zipfile.ZipFile(file) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as stream:
                old = npy.read_magic(stream) == (1, 0)
                header = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
            name = member.removesuffix(".npy")
            if header[2].hasobject and name in _NAMES:
                raise ValueError(
                    f"{name} is a pickled object, which could run code; leave out None, and save "
                    f"a sparse matrix as {name}.toarray() or in a .mat file"
                )
            shapes[name] = header[0]
    return shapes


def _load_npz(file: Any, names: list[str]) -> Any:
    with np.load(file, allow_pickle=False) as archive:
        return {name: archive[name] for name in names}


def _check_fits(shapes: dict[str, tuple[int, ...]]) -> None:
    """Estimate the solver's peak from the shapes alone."""
    (L, K), N = (1, 1, *shapes["B"])[-2:], (1, *shapes["C"])[-1]
    problems = math.prod(shapes.get("y", ())) / max(L, 1)
    newton = (K if "P" in shapes else min(K, 2 * L)) + min(N, 2 * L)
    entries = 6 * sum(map(math.prod, shapes.values())) + 40 * problems * (L + K + N) + 3 * newton**2
    needed, available = 8 * entries, psutil.virtual_memory().available
    if needed > available:
        raise ValueError(
            f"the problem needs about {needed / 1e9:.3g} GB of memory, and {available / 1e9:.3g} "
            "GB are available; split the batch, or use matrix-free operators from Python"
        )


def _tensor(name: str, array: Any) -> Tensor:
    if scipy.sparse.issparse(array):
        array.check_format(full_check=True)
        array = array.toarray()
    if array.dtype.kind not in "buif":
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}")
    single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    return torch.from_numpy(np.array(array, np.float32 if single else np.float64, order="C"))
