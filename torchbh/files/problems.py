"""Problems and results as NumPy (.npz) and MATLAB (.mat) files."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse
import torch
from torch import Tensor

from torchbh.files.workspace import Variable, mat_variables, npz_variables
from torchbh.plumbing.atomic import replacing
from torchbh.plumbing.devices import require_memory
from torchbh.problem import inputs
from torchbh.solution import Recovery, Solution, Status

RESULT_VERSION = RECOVERY_VERSION = 1
SUFFIXES = (".npz", ".mat")
_ROLES = {name.lower(): name for name in ("y", "B", "C", "t", "P", "lam", "weights")}
_ROLES["lambda"] = "lam"
_RESULTS = ("h", "m", "w", "x", "xi", "objective", "gap", "iterations", "converged", "status")


class StoredProblem(NamedTuple):
    arguments: dict[str, Any]  # for `solve`
    in_columns: bool  # whether the file held a batch along its last axis
    notes: list[str]


def read_problem(path: Path) -> StoredProblem:
    """y, B and C, and t, P, lam and weights if they are there."""
    arrays, notes = _read(path, required="yBC")
    matlab = path.suffix.lower() == ".mat"
    readings = [_arranged(arrays, matlab=matlab, batch_last=False)]
    if matlab and any(arrays[name].ndim == 3 for name in arrays.keys() & set("BCP")):
        both = _arranged(arrays, matlab=True, batch_last=True), readings[0]
        readings = [reading for reading in both if _fits_together(reading[0])] or [both[0]]
    if len(readings) > 1:
        raise ValueError(
            "the dictionaries' batch could lie along their first or their last axis; split it"
        )
    return StoredProblem(*readings[0], notes)


def read_dictionaries(path: Path) -> dict[str, Tensor]:
    """B and C, and P if it is there, all dense."""
    arrays = {name: A for name, A in _read(path, required="BC")[0].items() if name in "BCP"}
    return {k: A if isinstance(A, Tensor) else torch.tensor(A.toarray()) for k, A in arrays.items()}


def read_matrix(path: Path) -> Tensor:
    """The one real matrix in a .npy file."""
    with path.open("rb") as file:
        try:
            array = np.lib.format.read_array(file, allow_pickle=False)
        except (EOFError, ValueError) as error:
            raise ValueError(f"cannot read {path} as a .npy file: {error}") from error
    if array.ndim != 2 or array.dtype.kind not in "buif" or not np.isfinite(array).all():
        raise ValueError(
            f"{path} must hold one finite real matrix, got {array.dtype} {array.shape}"
        )
    return _converted("B", array)


def write_result(path: Path, solution: Solution, *, in_columns: bool) -> None:
    names = np.array([status.name for status in Status])
    _write(path, solution, _RESULTS, in_columns, status_names=names, format_version=RESULT_VERSION)


def write_recovery(path: Path, fit: Recovery, *, in_columns: bool) -> None:
    names = tuple(field.name for field in dataclasses.fields(fit))
    _write(path, fit, names, in_columns, format_version=RECOVERY_VERSION)


def _write(
    path: Path, result: object, names: tuple[str, ...], in_columns: bool, **more: Any
) -> None:
    arrays = {name: getattr(result, name).numpy(force=True) for name in names}
    arrays = {name: value.T if in_columns else value for name, value in arrays.items()} | more
    with replacing(path) as file:
        if path.suffix.lower() == ".mat":
            scipy.io.savemat(file, arrays, oned_as="column")
        else:
            np.savez(file, **arrays)


def _arranged(
    arrays: dict[str, Any], *, matlab: bool, batch_last: bool
) -> tuple[dict[str, Any], bool]:
    """With the batch first and each signal flat, and whether the batch had been last."""
    arrays, in_columns = dict(arrays), batch_last
    for name in arrays.keys() & set("BCP"):
        if batch_last and arrays[name].ndim == 3:
            arrays[name] = arrays[name].movedim(-1, 0)
    L = arrays["B"].shape[-2]
    for name in sorted({"y", "t", "weights"} & arrays.keys()):
        value = arrays[name]
        backwards = value.permute(tuple(range(value.ndim))[::-1])
        if value.ndim == 2 and value.numel() == L:  # MATLAB counts pixels down the columns
            arrays[name] = (backwards if matlab else value).flatten()
        elif value.shape == (L, L) and matlab and not batch_last:
            raise ValueError(
                f"{name} is {L} x {L}, so its problems could be rows or columns; split the batch"
            )
        elif value.shape[-1:] == (L,) and not (batch_last and len(value) == L):
            continue
        elif value.shape[:-1].numel() == L and (matlab or value.ndim == 2):
            arrays[name], in_columns = backwards.flatten(1), True
        elif value.ndim > 2 and value.shape[-2:].numel() == L and not matlab:
            arrays[name] = value.flatten(-2)
    if "lam" in arrays and arrays["lam"].squeeze().ndim == 1 and arrays["y"].ndim <= 2:
        arrays["lam"] = arrays["lam"].flatten()
    return arrays, in_columns


def _fits_together(arrays: dict[str, Any]) -> bool:
    try:
        maps = inputs.dictionaries(arrays["B"], arrays["C"], arrays.get("P"))
        inputs.measurements(arrays["y"], arrays.get("t"), None, maps, torch.float64)
    except ValueError:
        return False
    return True


def _read(path: Path, required: str) -> tuple[dict[str, Any], list[str]]:
    """Tensors and SciPy matrices under the names that `solve` gives them, and notes."""
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"{path} must be an .npz or .mat file")

    def decode(work: Callable[[], Any]) -> Any:
        try:
            return work()
        except MemoryError:
            raise
        except Exception as error:  # readers report damage with many unrelated types
            raise ValueError(f"cannot read {path}: {error}") from error

    with path.open("rb") as file:
        lister = mat_variables if path.suffix.lower() == ".mat" else npz_variables
        variables = decode(lambda: list(lister(file)))
        if not set(required) <= set(map(_role, variables)):
            variables = decode(lambda: _with_struct_opened(variables))
        chosen = _choose(variables)
        if missing := [role for role in required if role not in chosen]:
            held = ", ".join(variable.name for variable in variables) or "nothing"
            raise ValueError(f"{path} lacks {', '.join(missing)}; it holds {held}")
        _check_fits(chosen)
        arrays, notes = {}, []
        for role, variable in chosen.items():
            value = decode(variable.load)
            if role not in required and not math.prod(variable.shape):
                continue  # MATLAB's [] means that it was left out
            if variable.name == role or role in required or _suits(role, value, chosen["B"].shape):
                arrays[role] = _converted(role, value)
                notes += [f"{variable.name} is read as {role}"] * (variable.name != role)
    used = [chosen[role] for role in chosen if role in arrays or 0 in chosen[role].shape]
    if unused := [variable.name for variable in variables if variable not in used]:
        notes.append(f"not used: {', '.join(unused)}")
    return arrays, notes


def _role(variable: Variable) -> str | None:
    return None if variable.kind == "struct" else _ROLES.get(variable.name.lower())


def _with_struct_opened(variables: list[Variable]) -> list[Variable]:
    structs = [(one, one.load()) for one in variables if one.kind == "struct"]
    holders = [pair for pair in structs if set(map(_role, pair[1])) & set("yBC")]
    if len(holders) > 1:
        names = " and ".join(struct.name for struct, _ in holders)
        raise ValueError(f"{names} each hold a problem; save one of them")
    for struct, fields in holders:
        return [one for one in variables if one is not struct] + fields
    return variables


def _choose(variables: list[Variable]) -> dict[str, Variable]:
    """The variable for each role. The exact name goes before other spellings."""
    chosen = {}
    for role in dict.fromkeys(_ROLES.values()):
        spelled = [one for one in variables if _role(one) == role]
        numeric = [one for one in spelled if one.kind in ("array", "sparse")]
        found = [one for one in spelled if one.name == role] or numeric
        if len(found) > 1:
            names = " and ".join(one.name for one in found)
            raise ValueError(f"both {names} could be {role}; keep one, and name it {role}")
        for one in found:
            if one not in numeric:
                raise ValueError(
                    f"{role} is {one.kind}; save it as an array of numbers, or leave it out. "
                    "Only .mat files hold sparse matrices"
                )
            chosen[role] = one
    return chosen


def _suits(role: str, value: Any, B_shape: tuple[int, ...]) -> bool:
    """Whether a variable in another letter case is meant: T and p may be a time and a chance."""
    if value.dtype.kind not in "buif":
        return False
    if role == "P":
        return value.ndim > 1 and min(value.shape[:2]) > 1 and bool({*value.shape} & {*B_shape})
    value = value.toarray() if scipy.sparse.issparse(value) else value
    return role in ("lam", "weights") or (value.size > 1 and bool(np.isin(value, (-1, 0, 1)).all()))


def _check_fits(chosen: dict[str, Variable]) -> None:
    """Estimate the solver's peak from the shapes alone."""
    dense = {role: one.shape for role, one in chosen.items() if one.kind == "array"}
    (L, K), N = (*chosen["B"].shape, 1, 1)[:2], (*chosen["C"].shape, 1, 1)[1]
    problems = math.prod(chosen["y"].shape if "y" in chosen else ()) / max(L, 1)
    newton = K if "P" in dense else min(K, 2 * L) * ("B" in dense)
    newton += min(N, 2 * L) * ("C" in dense)
    entries = 6 * sum(map(math.prod, dense.values())) + 40 * problems * (L + K + N) + 3 * newton**2
    remedy = "split the batch, or use sparse matrices"
    require_memory(int(8 * entries), torch.device("cpu"), "the problem", remedy)


def _converted(role: str, array: Any) -> Any:
    if array.dtype.kind not in "buifc":
        raise TypeError(f"{role} must hold numbers, got {array.dtype}")
    narrow = np.complex64 if array.dtype.kind == "c" else np.float32
    wide = np.promote_types(narrow, np.float64)
    if role in "BCP" and array.ndim < 2:
        raise ValueError(f"{role} must be a matrix, got shape {array.shape}")
    if scipy.sparse.issparse(array):
        array = array.tocsc()
        array.check_format(full_check=True)
        if role in "BCP":
            return array.astype(wide)
        array = array.toarray()
    single = array.dtype.kind in "fc" and array.dtype.itemsize <= np.dtype(narrow).itemsize
    return torch.from_numpy(np.array(array, narrow if single else wide, order="C"))
