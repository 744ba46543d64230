"""The variables of a NumPy or MATLAB file, listed before any is loaded. Nothing is unpickled."""

import functools
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np
import scipy.io
import scipy.sparse
from numpy.lib import format as npy

from torchbh.files.formats.npy import header

_NUMERIC = ("double", "single", "logical", "int", "uint")
_SAVE_AGAIN = "save it again with save('-v7', ...)"


class Variable(NamedTuple):
    name: str
    kind: str  # "array", "sparse", "struct", or what else it is, for a message
    shape: tuple[int, ...] = ()
    load: Callable[[], Any] = list  # an array, a sparse matrix, or a struct's variables


def npz_variables(file: BinaryIO) -> Iterator[Variable]:
    archive = zipfile.ZipFile(file)

    def load(member: str) -> np.ndarray:
        with archive.open(member) as stream:
            return npy.read_array(stream, allow_pickle=False)

    for member in (name for name in archive.namelist() if name.endswith(".npy")):
        with archive.open(member) as stream:
            shape, _, dtype = header(stream)
        kind = "a pickled object, which could run code" if dtype.hasobject else "array"
        yield Variable(member.removesuffix(".npy"), kind, shape, functools.partial(load, member))


def mat_variables(file: BinaryIO) -> Iterator[Variable]:
    start = file.read(8)
    file.seek(0)
    if start.startswith((b"#", b"% ", b"Octave-1", b"\x1f\x8b", b"\x89HDF")):
        raise ValueError(f"it is in one of Octave's own formats, such as text; {_SAVE_AGAIN}")
    if len(start) == 8 and not start.strip(b"0123456789+-.eE \t\r\n"):
        raise ValueError(f"it is text, as -ascii writes, and holds no names; {_SAVE_AGAIN}")
    version = scipy.io.matlab.matfile_version(file)[0]
    if version == 2:
        yield from _in_hdf5(h5py.File(file))
    elif version == 0:
        yield from _listed(file)
    else:  # one by one, since a table or a string stops SciPy from listing any
        for name, alone in scipy.io.matlab.varmats_from_mat(file):
            if name == "None":
                yield Variable(_object_name(alone), "a MATLAB object")
            elif name:
                try:
                    yield from _listed(alone)
                except TypeError:  # from SciPy 1.18 on an object has its name, but no shape
                    yield Variable(name, "a MATLAB object")


def _listed(file: BinaryIO) -> Iterator[Variable]:
    def load(name: str) -> Any:
        value = scipy.io.loadmat(file, variable_names=[name])[name]
        if value.dtype.names is None:
            return value
        return [_loaded(field, value[field].item()) for field in value.dtype.names]

    for name, shape, kind in scipy.io.whosmat(file):
        yield Variable(name, _kind(kind, shape), shape, functools.partial(load, name))


def _loaded(name: str, value: Any) -> Variable:
    numeric = isinstance(value, np.ndarray) and value.dtype.kind in "buifc"
    kind = "sparse" if scipy.sparse.issparse(value) else "array" if numeric else "not numeric"
    return Variable(name, kind, np.shape(value), lambda: value)


def _object_name(file: BinaryIO) -> str:
    try:
        with warnings.catch_warnings(action="ignore"):
            return scipy.io.loadmat(file)["None"].item()[0].decode()
    except Exception:  # it is not used, whatever it is
        return "an object"


def _in_hdf5(group: h5py.Group) -> Iterator[Variable]:
    """MATLAB's -v7.3, which stores every array with its axes reversed."""
    for name in (name for name in group if not name.startswith("#")):
        linked = not isinstance(group.get(name, getlink=True), h5py.HardLink)
        node = None if linked else group[name]
        if node is None or getattr(node, "external", None) or getattr(node, "is_virtual", False):
            yield Variable(name, "a link to other data")
            continue
        kind = np.bytes_(node.attrs.get("MATLAB_class", "object")).decode()
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            yield Variable(name, "sparse", shape, functools.partial(_sparse, node, shape))
        elif isinstance(node, h5py.Group):
            fields: Callable[[], Any] = functools.partial(list, _in_hdf5(node))
            yield Variable(name, _kind(kind, (1, 1)), (1, 1), fields)
        elif node.attrs.get("MATLAB_empty"):
            yield Variable(name, "array", (0, 0), lambda: np.empty((0, 0)))
        else:
            shape = node.shape[::-1]
            yield Variable(name, _kind(kind, shape), shape, functools.partial(_dense, node))


def _dense(node: h5py.Dataset) -> np.ndarray:
    values = node[()].T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _sparse(node: h5py.Group, shape: tuple[int, int]) -> scipy.sparse.csc_array:
    if "data" not in node:
        return scipy.sparse.csc_array(shape)
    rows, starts = (node[name][()].astype(np.int64) for name in ("ir", "jc"))
    return scipy.sparse.csc_array((_dense(node["data"]), rows, starts), shape)


def _kind(matlab_class: str, shape: tuple[int, ...]) -> str:
    if matlab_class == "sparse" or (matlab_class, shape) == ("struct", (1, 1)):
        return matlab_class
    return "array" if matlab_class.startswith(_NUMERIC) else f"a MATLAB {matlab_class} array"
