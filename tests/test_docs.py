"""The examples in the README and the manual run as written."""

import re
import runpy
import shlex
import shutil
import textwrap
from pathlib import Path

import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import torchbh
from benchmarks.paper.phase_portrait import grid
from tests.helpers import HARD, ROOT, problems, python, shaded
from torchbh import ShadingCorrection, sample_bound
from torchbh.cli import main
from torchbh.files.registry import FORMATS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WITHOUT_EXAMPLES = {"api", "benchmarks", "contributing", "gallery", "method", "notation"}
BLOCK = re.compile(r"^[ ]*```(\S*)\n(.*?)^[ ]*```$", re.DOTALL | re.MULTILINE)
NOT_CODE = re.compile(r"text|bibtex|\{.*\}")  # output, and Sphinx's directives
TORCHRUN = ["-m", "torch.distributed.run", "--local-addr=127.0.0.1"]


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    """A folder with the files that the examples name."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setitem(FORMATS, ".cam", FORMATS["png"])  # so that an example's format goes again
    for name in ("scans", "plate", "frames"):
        (tmp_path / name).mkdir()
    grey = (200 * shaded(channels=1)[..., 0] + 30).astype("u2")
    for name in ("plate/a.tif", "plate/b.tif", "z-stack.tif"):
        tifffile.imwrite(name, np.stack([grey, grey[::-1]]))
    shutil.copy(HARD / "pictures/stitched.tif", tmp_path)
    tifffile.imwrite("blank.tif", grey)
    tifffile.imwrite("dark.tif", grey // 10)
    nibabel.Nifti1Image(np.dstack([grey] * 5), np.eye(4)).to_filename("head.nii.gz")
    for name in ("photo.jpg", "cells.tif", "well.png", "scans/a.png", "scans/b.tif"):
        Image.fromarray((255 * shaded()).astype(np.uint8)).save(name)
    for number in range(2):
        shutil.copy("photo.jpg", f"frames/{number}.jpg")
    B, C, data = problems()
    arrays = {"y": data.y.numpy(), "B": B.numpy(), "C": C.numpy(), "t": data.t.numpy()}
    np.savez("problem.npz", **arrays)
    scipy.io.savemat("problem.mat", arrays)
    return tmp_path


def examples(text):
    """The language and the code of each. No fence goes unnoticed, however it is spelled."""
    assert not re.search("```|~~~", BLOCK.sub("", text))
    found = [block for block in BLOCK.findall(text) if not NOT_CODE.fullmatch(block[0])]
    assert {language for language, _ in found} <= {"python", "sh"}
    return [(language, textwrap.dedent(code)) for language, code in found]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_pages_examples_are_found(page):
    assert bool(examples(page.read_text("utf-8"))) == (page.stem not in WITHOUT_EXAMPLES)


@pytest.mark.parametrize("fence", ["```py", "```bash", "```", "``` python", "~~~python"])
def test_a_block_that_would_not_be_run_fails(fence):
    with pytest.raises(AssertionError):
        examples(f"```python\npass\n```\n{fence}\nbroken()\n{fence[:3]}\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if page.stem not in WITHOUT_EXAMPLES], ids=lambda v: v.name
)
def test_examples_run(page, workspace):
    names, blocks = {}, examples(page.read_text("utf-8"))
    assert blocks
    for language, code in blocks:
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
            continue
        for program, *arguments in (shlex.split(line, comments=True) for line in code.splitlines()):
            if arguments[:1] == ["train"]:  # Lightning changes the state of its process
                done = python("-m", program, *arguments, cwd=workspace)
                assert done.returncode == 0, done.stderr
            elif program == "torchbh":
                assert main(arguments) == 0
            elif program in ("python", "torchrun"):
                done = python(
                    *(TORCHRUN if program == "torchrun" else []), *arguments, cwd=workspace
                )
                assert done.returncode == 0, done.stderr
            else:  # set-up, which is how these tests come to run at all
                assert program in ("make", "pip")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [
                re.sub("['`,]", "", title.lower()).replace(" ", "-") for title in headings
            ]


def run(script, monkeypatch, *arguments):
    monkeypatch.setattr("sys.argv", [script, *arguments])
    runpy.run_path(str(ROOT / script), run_name="__main__")


def experiment(name, monkeypatch, capsys):
    """The rows of the tables that it prints."""
    run(f"benchmarks/paper/{name}.py", monkeypatch, "--quick")
    assert len(list(Path("results").glob("*.png"))) == 1
    lines = re.findall(r"^\| (?!-)(.*) \|$", capsys.readouterr().out, re.MULTILINE)
    return [line.split(" | ") for line in lines]


def test_the_phase_portrait_has_the_papers_boundary(workspace, monkeypatch, capsys):
    experiment("phase_portrait", monkeypatch, capsys)
    table = np.loadtxt("results/phase-portrait.csv", delimiter=",", skiprows=1)
    L, counts = table[:, :1], table[:, 1:]
    bound = np.array([sample_bound(N // 20, N // 20, N, N) for N in grid(quick=True)[1]])
    assert counts[bound < L].mean() > 9 and counts[bound / 3 > L].mean() < 1


def test_l1_needs_far_fewer_measurements_than_l2(workspace, monkeypatch, capsys):
    sizes, l1, l2 = experiment("l1_versus_l2", monkeypatch, capsys)
    assert sizes[2:5:2] == ["100", "260"]
    assert [float(v) for v in (l1[2], l2[2], l2[4])] == [1, 0, 1]


def test_slack_absorbs_noise_and_flipped_signs(workspace, monkeypatch, capsys):
    levels, *rows = experiment("noise", monkeypatch, capsys)
    noise, plain, slack, _, broken, mended = (np.array(v[1:], float) for v in (levels, *rows))
    assert (slack < plain).all() and (slack < noise).all()
    assert mended[:3].max() < 1e-8 and broken[1:].min() > 0.1


@pytest.mark.slow
def test_recover_goes_beyond_the_convex_program(workspace, monkeypatch, capsys):
    recovered, blind, tuned, convex, rival = map(int, experiment("beyond", monkeypatch, capsys)[1])
    assert recovered >= tuned > convex > rival and blind > rival


@pytest.mark.slow
def test_the_papers_image_recipes_even_the_grains(workspace, monkeypatch, capsys):
    _, (before, certified, layer) = experiment("images", monkeypatch, capsys)
    assert max(float(certified), float(layer)) < float(before) / 2


def test_the_hull_projects_onto_its_hyperbola(workspace, monkeypatch, capsys):
    run("docs/examples/hull.py", monkeypatch)
    assert "w x = 2.000" in capsys.readouterr().out


def test_the_gallery_and_the_reference_are_complete():
    gallery, reference = ((ROOT / "docs" / v).read_text() for v in ("gallery.md", "api.md"))
    assert all(f"examples/{v.name}" in gallery for v in ROOT.glob("docs/examples/*.py"))
    modules = [torchbh, *(getattr(torchbh, v) for v in set(dir(torchbh)) - {*torchbh.__all__})]
    for name in (name for module in modules for name in getattr(module, "__all__", ())):
        assert re.search(rf"\b{name}\b", reference)


@pytest.mark.slow
def test_sweep_distortion_is_removed(workspace, monkeypatch, capsys):
    run("docs/examples/sweep_distortion.py", monkeypatch)
    *raw, recovered = map(float, re.findall(r"error ([\d.]+)", capsys.readouterr().out))
    assert recovered < min(raw) / 5


@pytest.mark.slow
def test_the_certified_page_is_even(workspace, monkeypatch, capsys):
    run("docs/examples/certified_page.py", monkeypatch)
    before, after = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert before > 15 and after < 3


def test_the_mosaic_gets_its_vignette(workspace, monkeypatch, capsys):
    run("docs/examples/mosaic.py", monkeypatch)
    assert float(capsys.readouterr().out.split()[-1]) < 0.03


def test_the_calibration_finds_the_gains(workspace, monkeypatch, capsys):
    run("docs/examples/calibration.py", monkeypatch)
    assert float(re.search(r"([\d.]+)%", capsys.readouterr().out)[1]) < 2


@pytest.mark.slow
def test_fine_tuning_through_a_classifier_changes_the_layer(workspace, monkeypatch, capsys):
    timm = pytest.importorskip("timm")
    untrained = timm.create_model("resnet18.a1_in1k")
    monkeypatch.setattr(timm, "create_model", lambda *_, **__: untrained)
    for number in range(4):
        shutil.copy("photo.jpg", f"{number}.jpg")
    run("docs/examples/fine_tune.py", monkeypatch, ".", "--steps=1", "--test-batches=1")
    assert len(re.findall(r"[\d.]+%", capsys.readouterr().out)) == 6
    before, after = (ShadingCorrection.pretrained(v).parameters() for v in (None, "fine-tuned.pt"))
    assert sum(not one.equal(other) for one, other in zip(before, after, strict=True)) > 40


def test_the_shadow_leaves_the_page(workspace, monkeypatch, capsys):
    run("docs/examples/shadow.py", monkeypatch)
    assert float(capsys.readouterr().out.split()[-1]) < 0.02


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("sinogram", r"off by 10\.\d%, and are by (0\.\d|1\.[0-2])%"),
        ("spectrum", r"off by 0\.[0-4]"),
        ("channel", "trusted: True; 0 of"),
        ("antennas", r"trusted: True.*off by 0\.\d"),
        ("channels", r"trusted: True.*off by \de-1\d"),
    ],
)
@pytest.mark.slow
def test_the_examples_find_their_own_signals(name, pattern, workspace, monkeypatch, capsys):
    run(f"docs/examples/{name}.py", monkeypatch)
    assert re.search(pattern, capsys.readouterr().out, re.DOTALL)
    assert (workspace / f"{name}.png").exists()


@pytest.mark.slow
def test_the_tutorial_learns(workspace, monkeypatch, capsys):
    run("docs/examples/learned_prior.py", monkeypatch, "--steps=30")
    before, after = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert after < 0.7 * before
