"""Copy an .npy, .npz or .mat file with other values in its arrays, and all else as it was."""

import io
import shutil
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
import scipy.io
from numpy.lib import format as npy

from torchbh.files.workspace import Variable, mat_variables, npz_variables

Change = Callable[[str, np.ndarray], np.ndarray | None]  # None keeps the named array
HEADER = 128  # bytes of a MATLAB file before its variables


def rewrite(source: Path, target: BinaryIO, change: Change) -> None:
    if (suffix := source.suffix.lower()) == ".npy":
        array = npy.open_memmap(source, "r")
        np.save(target, array if (changed := change("the array", array)) is None else changed)
        return
    with source.open("rb") as file:
        (_npz if suffix == ".npz" else _mat)(file, target, change)


def _npz(file: BinaryIO, target: BinaryIO, change: Change) -> None:
    arrays = {f"{v.name}.npy": v for v in npz_variables(file) if v.kind == "array"}
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(target, "w") as new:
        for member in old.infolist():
            variable, stored = arrays.get(member.filename), old.read(member)
            changed = variable and change(variable.name, variable.load())
            with new.open(member, "w", force_zip64=True) as stream:
                stream.write(stored) if changed is None else npy.write_array(stream, changed)


def _mat(file: BinaryIO, target: BinaryIO, change: Change) -> None:
    variables = [v for v in mat_variables(file) if v.kind in ("array", "struct")]
    version = scipy.io.matlab.matfile_version(file)[0]
    file.seek(0)
    if version == 2:
        shutil.copyfileobj(file, target)
        with h5py.File(target, "r+") as copy:
            _hdf5(copy, variables, change)
    elif version == 0:
        arrays = scipy.io.loadmat(file)
        changed = {name: _changed(name, v, v, change) for name, v in arrays.items()}
        scipy.io.savemat(target, changed, format="4")
    elif (header := file.read(HEADER)).endswith(b"MI"):
        raise ValueError("it is big-endian; load it in MATLAB, and save it again")
    else:  # one by one, since SciPy cannot write a table or an object
        target.write(header)
        for name, alone in scipy.io.matlab.varmats_from_mat(file):
            if any(name == v.name for v in variables):
                with warnings.catch_warnings(
                    action="ignore", category=np.exceptions.ComplexWarning
                ):
                    both = [scipy.io.loadmat(alone, mat_dtype=v)[name] for v in (False, True)]
                changed = {name: _changed(name, both[0], both[1], change)}
                scipy.io.savemat(alone := io.BytesIO(), changed, long_field_names=True)
            target.write(alone.getvalue()[HEADER:])


def _changed(name: str, stored: Any, classed: Any, change: Change) -> Any:
    """Only `classed` has MATLAB's own types, and only `stored` the imaginary parts."""
    if type(stored) is not np.ndarray or stored.dtype.kind == "U":
        return stored
    if stored.dtype.names:
        for field in stored.dtype.names:
            stored[field] = _changed(f"{name}.{field}", stored[field], classed[field], change)
    elif stored.dtype.hasobject:
        for i in range(stored.size):
            inner = name if stored.size == 1 else f"{name}({i + 1})"
            stored.flat[i] = _changed(inner, stored.flat[i], classed.flat[i], change)
    else:
        stored = stored if np.iscomplexobj(stored) else classed
        return stored if (changed := change(name, stored)) is None else changed
    return stored


def _hdf5(group: h5py.Group, variables: list[Variable], change: Change) -> None:
    for name, kind, _, load in variables:
        if kind == "struct":
            _hdf5(group[name], load(), change)
        elif kind == "array" and (changed := change(group[name].name[1:], load())) is not None:
            old = group.pop(name)
            group[name] = changed.T
            widened = {} if changed.dtype == old.dtype else {"MATLAB_class": np.bytes_("double")}
            group[name].attrs.update(dict(old.attrs) | widened)
