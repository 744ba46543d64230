"""The commands, and that `torchbh correct` loses nothing."""

import struct
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from PIL import Image, PngImagePlugin

from tests.helpers import files, problems, python, shaded
from torchbh.files.registry import FORMATS, single

PICTURE = Image.fromarray((255 * shaded()).astype(np.uint8))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in/deep").mkdir(parents=True)
    for name in ("a.png", "b.jpg", "deep/a.png"):
        PICTURE.save(tmp_path / "in" / name)
    return tmp_path / "in"


def test_demo(torchbh, tmp_path):
    code, out, _ = torchbh("demo")
    assert code == 0 and float(out.split("recovery error ")[1].split(",")[0]) < 1e-10
    assert list(files(tmp_path)) == ["torchbh-demo.png"]


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_do_not_import_torch(flag):
    done = python("-X", "importtime", "-m", "torchbh", flag)
    assert done.returncode == 0 and "torchbh" in done.stdout and " torch\n" not in done.stderr


def test_bad_files_are_named_and_the_rest_done(torchbh, folder, tmp_path):
    good = set(files(folder))
    tifffile.imwrite(folder / "stack.tif", np.ones((6, 50, 50), "u1"))
    for name, data in files(folder).items():
        (folder / f"cut-{name.replace('/', '-')}").write_bytes(data[: 3 * len(data) // 4])
    (folder / "stack.tif").write_bytes(b"")
    (folder / "notes.txt").write_text("not a picture")
    PICTURE.save(folder / "old.gif")
    code, out, err = torchbh("correct in -o out")
    assert code == 1 and "3 corrected, 0 skipped, 6 failed; 1 other" in out
    assert len(err) == 6 and "in/stack.tif: the file is empty" in "".join(err)
    assert set(files(tmp_path / "out")) == good


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("in -o in --overwrite", "is an input"),
        ("in/a.png -o link.png --overwrite", "is an input"),
        ("in/a.png in/deep/a.png -o out", "would both be written"),
        ("in -o out.png", "must be a folder"),
        ("in/a.png -o out.gif", "end in .png"),
        ("in -o out --dark fit", "add --shared"),
        ("in -o out --dark fit --tiles auto", "or a dark frame"),
        ("in -o out --subtract-dark", "needs a dark level"),
        ("in -o out --max-gain 0.5", "1 or more"),
        ("missing.png -o out.png", "No such file"),
        ("in -o out --weights in/a.png", "not a torchbh weights file"),
        ("in -o out --device cuda:99", "not available"),
        ("in/a.png -o out.png --max-megapixels 0.001", "--max-megapixels"),
    ],
)
def test_refusals_take_one_line_and_change_nothing(torchbh, folder, tmp_path, line, message):
    (tmp_path / "link.png").symlink_to(folder / "a.png")
    before = files(tmp_path)
    code, _, err = torchbh(f"correct {line}")
    assert code == 1 and len(err) == 1 and message in err[0]
    assert files(tmp_path) == before


def test_outputs_are_replaced_only_on_request(torchbh, folder):
    (folder / "out").mkdir()
    (folder / "out/a.png").write_bytes(b"mine")
    assert torchbh("correct in -o in/out")[0] == 1
    assert torchbh("correct in -o in/out --resume")[:2] == (0, "0 corrected, 3 skipped, 0 failed\n")
    assert (folder / "out/a.png").read_bytes() == b"mine"
    assert torchbh("correct in -o in/out --overwrite")[0] == 0
    assert (folder / "out/a.png").read_bytes() != b"mine"


def test_an_interrupted_run_goes_on(torchbh, folder, tmp_path, monkeypatch):
    def interrupt(file, page):
        file.write(b"half")
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setitem(FORMATS, "png", FORMATS["png"]._replace(writer=single("PNG", interrupt)))
        assert torchbh("correct in/b.jpg in/a.png -o out")[0] == 130
    assert list(files(tmp_path / "out")) == ["b.jpg"]
    assert "1 corrected, 1 skipped" in torchbh("correct in/b.jpg in/a.png -o out --resume")[1]


def test_a_huge_picture_is_refused_from_its_header(tmp_path):
    with (tmp_path / "huge.png").open("wb") as file:
        file.write(b"\x89PNG\r\n\x1a\n")
        PngImagePlugin.putchunk(file, b"IHDR", struct.pack(">IIBBBBB", 10**5, 10**5, 8, 0, 0, 0, 0))
        PngImagePlugin.putchunk(file, b"IDAT", b"")
    done = python(
        "-X",
        "importtime",
        "-m",
        "torchbh",
        "correct",
        tmp_path / "huge.png",
        "-o",
        tmp_path / "o.png",
    )
    assert (
        done.returncode == 1 and "over the limit" in done.stderr and " torch\n" not in done.stderr
    )


@pytest.mark.slow
def test_torchrun_divides_the_files_and_one_failure_stops_no_rank(folder, tmp_path):
    (folder / "0.png").write_bytes(b"damaged")
    launch = [
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    done = python(*launch, "-m", "torchbh", "correct", folder, "-o", tmp_path / "out")
    assert done.returncode != 0 and len(files(tmp_path / "out")) == 3
    assert "rank 0: 1 corrected, 0 skipped, 1 failed" in done.stdout
    assert "rank 1: 2 corrected, 0 skipped, 0 failed" in done.stdout


@pytest.mark.slow
def test_flatten(torchbh, folder):
    assert torchbh("flatten in/a.png -o even.png --certified")[0] == 0
    assert torchbh("flatten in/a.png -o flat.png --preset bessel --iterations 5")[0] == 0
    with Image.open("flat.png") as flat:
        assert flat.mode == "L" and flat.size == PICTURE.size


@pytest.fixture
def arrays():
    B, C, data = problems()
    return {
        "y": data.y.numpy(),
        "B": B.numpy(),
        "C": C.numpy(),
        "t": data.t.numpy().astype("i1"),
    }, data.h.numpy()


@pytest.mark.parametrize("layout", ["row", "column", "rows", "columns"])
@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_solve_reads_what_users_save(torchbh, arrays, layout, suffix):
    given, h = arrays
    count = None if layout.endswith("s") else 1
    for name in "yt":
        given[name] = given[name][:count].T if "column" in layout else given[name][:count]
    if suffix == "mat":
        scipy.io.savemat("p.mat", given | {"B": scipy.sparse.csc_array(given["B"]), "P": []})
    else:
        np.savez("p.npz", **given | {"B": given["B"].astype(">f8", order="F")})
    assert torchbh(f"solve p.{suffix} -o r.{suffix}")[0] == 0
    result = scipy.io.loadmat("r.mat") if suffix == "mat" else dict(np.load("r.npz"))
    found = result["h"].T if layout == "columns" else result["h"]
    np.testing.assert_allclose(found.squeeze(), h[:count].squeeze(), atol=1e-10)
    assert result["converged"].all() and result["format_version"] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"C": np.ones((3, 3))}, "B has 60 rows and C has 3"),
        ({"y": np.ones(60) * 1j}, "use recover"),
        ({"y": np.full(60, np.nan)}, "y must be finite"),
        ({"t": np.full(60, 2)}, "signs"),
        ({"P": np.array([{}])}, "pickled"),
    ],
)
def test_solve_names_bad_input(torchbh, arrays, tmp_path, change, message):
    np.savez("p.npz", **arrays[0] | change)
    code, _, err = torchbh("solve p.npz -o r.npz")
    assert code == 1 and len(err) == 1 and message in err[0] and list(files(tmp_path)) == ["p.npz"]


def test_solve_refuses_what_cannot_fit(torchbh):
    with zipfile.ZipFile("p.npz", "w") as archive:
        for name in "yBC":
            with archive.open(f"{name}.npy", "w") as member:
                header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
                np.lib.format.write_array_header_1_0(member, header)
    assert "GB of memory" in torchbh("solve p.npz -o r.npz")[2][0]


def test_solve_says_when_it_needs_slack(torchbh):
    np.savez("p.npz", y=[1.0, -1], B=np.ones((2, 1)), C=np.ones((2, 1)))
    code, _, err = torchbh("solve p.npz -o r.npz")
    assert code == 1 and "set lam" in err[0]
    assert torchbh("solve p.npz -o r.npz --lam 1 --overwrite")[0] == 0
