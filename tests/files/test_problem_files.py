"""`torchbh solve` on files as MATLAB's users save them."""

import struct
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.helpers import HARD, problems
from torchbh.cli import main


@pytest.fixture
def given(tmp_path, monkeypatch):
    """Three recoverable problems in columns, each with an objective of 6."""
    monkeypatch.chdir(tmp_path)
    B, C, data = problems(count=3)
    return {"y": data.y.T.numpy(), "B": B.numpy(), "C": C.numpy(), "t": data.t.T.numpy()}


def assert_solved(path="p.mat", objective=6):
    assert main(["solve", str(path), "-o", "r.mat"]) == 0
    result = scipy.io.loadmat("r.mat")
    np.testing.assert_allclose(result["objective"], objective, rtol=1e-4)
    return result


@pytest.mark.parametrize(
    ("name", "objective", "count"),
    [("y-as-picture", 2, 1), ("capital-t", 2, 1), ("lambda", 1.0404, 1), ("lam-each", 2, 3)],
)
def test_hard_files(given, name, objective, count):
    assert assert_solved(HARD / f"problems/{name}.mat", objective)["objective"].size == count


@pytest.mark.parametrize("in_struct", [False, True])
@pytest.mark.parametrize("version", ["5", "7.3"])
def test_versions_and_structs(given, version, in_struct, capsys):
    given = {name.swapcase(): value for name, value in given.items()} | {"p": 0.5, "who": "me"}
    given = {"problem": given, "seed": 1.0} if in_struct else given
    hdf5storage.savemat("p.mat", given, fmt=version)
    assert assert_solved()["h"].shape == (40, 3)
    (unused,) = (line for line in capsys.readouterr().err.splitlines() if "not used" in line)
    assert set(unused.split(": ")[-1].split(", ")) == {"p", "who", *["seed"] * in_struct}


@pytest.mark.parametrize("version", ["4", "7.3"])
def test_sparse_matrices(given, version):
    P = scipy.sparse.csc_matrix(np.eye(40)[::-1])
    if version == "4":
        scipy.io.savemat("p.mat", given | {"P": P}, format="4")
    else:
        hdf5storage.savemat("p.mat", given)
        with h5py.File("p.mat", "a") as file:
            group = file.create_group("P")
            group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(40))
            group.update(data=P.data, ir=P.indices.astype("u8"), jc=P.indptr.astype("u8"))
    assert_solved()


@pytest.mark.parametrize("axis", [0, -1])
def test_batches_of_dictionaries_and_of_pictures(given, axis):
    orders = [np.random.default_rng(seed).permutation(40) for seed in range(3)]
    given["B"] = np.stack([given["B"][:, order] for order in orders], axis)
    given["y"] = given["y"].reshape(6, 10, 3, order="F")
    scipy.io.savemat("p.mat", given)
    assert assert_solved()["h"].shape == (40, 3)


def test_objects_in_the_workspace_are_named_and_left(given, capsys):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(matlab_class, *parts):
        return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))

    handle = matrix(13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, bytes(4)))
    table = matrix(17, *(element(1, text) for text in (b"results", b"MCOS", b"table")), handle)
    scipy.io.savemat("p.mat", given)
    Path("p.mat").write_bytes(Path("p.mat").read_bytes() + table)
    assert_solved()
    assert "not used: results" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda given: given | {"Lam": 1.0, "lambda": 2.0}, "both Lam and lambda could be lam"),
        (lambda given: {"one": given, "two": given}, "one and two each hold a problem"),
        (lambda given: given | {"B": "text"}, "B is a MATLAB char array"),
        (lambda given: {"y": np.ones(3), "B": np.ones((3,) * 3), "C": np.eye(3)}, "last axis"),
        (b"# Created by Octave 9.2.0\n# name: y\n# type: scalar\n1\n", "-v7"),
        (b"   1.0000000e+00   2.0000000e+00\n", "-v7"),
    ],
)
def test_what_is_ambiguous_or_unreadable_gets_one_line(given, change, message, capsys):
    if isinstance(change, bytes):
        Path("p.mat").write_bytes(change)
    else:
        scipy.io.savemat("p.mat", change(given))
    assert main(["solve", "p.mat", "-o", "r.mat"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
