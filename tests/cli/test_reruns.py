"""An output folder remembers how it was made."""

import csv
import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

from tests.helpers import ROOT, files
from torchbh.jobs import record
from torchbh.jobs.correct import Corrector

LIGHT = np.linspace(0.6, 1.4, 48, dtype="f") * np.ones((40, 1), "f")
LEVELLED = "--field light.tif --baseline --float"


def frame(path, level=1000):
    Path(path).parent.mkdir(exist_ok=True)
    noise = np.random.default_rng(level).normal(0, 3, LIGHT.shape)
    with Path(path).open("wb") as file:
        tifffile.imwrite(file, (level * LIGHT + noise).astype("u2"))


def levels(path="out/baseline.csv"):
    with Path(path).open(encoding="utf-8") as file:
        return {row["file"]: round(float(row["baseline"]), -1) for row in csv.DictReader(file)}


@pytest.fixture(autouse=True)
def frames(torchbh):
    tifffile.imwrite("light.tif", LIGHT)
    tifffile.imwrite("other.tif", LIGHT[:, ::-1])
    frame("in/a.tif")


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        ("--field light.tif --float", LEVELLED, "without --baseline"),
        ("--field light.tif", "--field other.tif", "another file for --field"),
        ("--offset 5", "--offset 6", "with --offset 5"),
        ("--page", "", "with --page"),
        ("", "--max-gain 2", "without --max-gain"),
    ],
)
def test_other_options_are_refused_by_name(torchbh, first, second, named):
    assert torchbh(f"correct in -o out {first}")[0] == 0
    frame("in/b.tif")
    before = files(Path("out"))
    code, _, (error,) = torchbh(f"correct in -o out {second} --resume")
    assert code == 1 and named in error and files(Path("out")) == before
    assert torchbh(f"correct in -o out {first} --resume --save-field --quiet")[::2] == (0, [])
    assert torchbh(f"correct in -o out {second} --overwrite")[::2] == (0, [])
    assert torchbh(f"correct in -o out {second} --resume")[::2] == (0, [])


def test_a_file_counts_by_its_content(torchbh):
    torchbh("correct in -o out --field light.tif")
    shutil.move("light.tif", "moved.tif")
    assert torchbh("correct in -o out --field moved.tif --resume")[0] == 0
    shutil.move("other.tif", "moved.tif")
    assert torchbh("correct in -o out --field moved.tif --resume")[0] == 1


def test_an_interrupted_overwrite_cannot_be_resumed_either_way(torchbh, monkeypatch):
    frame("in/b.tif")
    torchbh("correct in -o out --field light.tif")
    attempt = Corrector.attempt

    def first_only(self, job):
        if job.name.stem == "b":
            raise KeyboardInterrupt
        return attempt(self, job)

    with monkeypatch.context() as patch:
        patch.setattr(Corrector, "attempt", first_only)
        assert torchbh("correct in -o out --field other.tif --overwrite")[0] == 130
    assert "b.tif" in torchbh("correct in -o out --field other.tif --resume")[2][0]
    assert "a.tif" in torchbh("correct in -o out --field light.tif --resume")[2][0]


def test_new_files_may_join_under_other_options_with_a_note(torchbh):
    frame("more/b.tif")
    torchbh("correct in -o out --field light.tif")
    code, _, (note,) = torchbh("correct more -o out --field other.tif")
    assert code == 0 and "also holds" in note


def test_a_mask_beside_a_given_field_gets_a_note(torchbh):
    code, _, (note,) = torchbh("correct in -o out --field light.tif --mask other.tif")
    assert code == 0 and "no effect" in note


def test_a_folder_with_no_record_resumes_and_gets_one(torchbh):
    torchbh("correct in -o out --field light.tif")
    Path("out", record.NAME).unlink()
    frame("in/b.tif")
    code, out, (note,) = torchbh("correct in -o out --field light.tif --resume")
    assert code == 0 and "1 corrected, 1 skipped" in out and "no record" in note
    (run,) = json.loads(Path("out", record.NAME).read_text())["runs"]
    assert run["results"] == ["a.tif", "b.tif"]


def test_a_stored_record_is_understood(torchbh):
    frame("out/a.tif")
    shutil.copy(ROOT / "tests/stored/v4/run.json", Path("out", record.NAME))
    assert torchbh("correct in -o out --offset 5 --per-channel --resume")[::2] == (0, [])
    assert "with --per-channel" in torchbh("correct in -o out --offset 5 --resume")[2][0]


def test_pages_that_were_begun_with_earlier_weights_resume_with_a_note(torchbh):
    frame("out/a.tif")
    runs = [{"options": {"--page": True}, "results": ["a.tif"]}]
    Path("out", record.NAME).write_text(json.dumps({"version": 1, "runs": runs}))
    code, _, (note,) = torchbh("correct in -o out --page --resume")
    assert code == 0 and "earlier page weights" in note


@pytest.mark.parametrize(("text", "cause"), [("{", "damaged"), ('{"version": 9}', "upgrade")])
def test_a_record_that_cannot_be_read_is_named(torchbh, text, cause):
    Path("out").mkdir()
    Path("out", record.NAME).write_text(text)
    assert cause in torchbh("correct in -o out --resume")[2][0]


def test_the_table_keeps_its_rows_and_never_goes_stale(torchbh):
    frame("more/b.tif", 700)
    torchbh(f"correct in -o out {LEVELLED}")
    assert torchbh(f"correct more -o out {LEVELLED} --resume")[0] == 0
    assert levels() == {"a.tif": 1000, "b.tif": 700}
    torchbh("correct more -o out --field light.tif --overwrite")
    assert levels() == {"a.tif": 1000}
    torchbh("correct in -o out --field light.tif --overwrite")
    assert not Path("out/baseline.csv").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="names must be Unicode elsewhere")
def test_names_stay_apart_and_are_no_formulas(torchbh):
    for name in (b"=1+1.tif", b"l\xe4.tif", b"l\xf6.tif"):
        frame(Path("in", os.fsdecode(name)))
    for extra in ("", "--resume"):
        assert torchbh(f"correct in -o out {LEVELLED} {extra}")[0] == 0
        assert set(levels()) == {"a.tif", "./=1+1.tif", r"l\xe4.tif", r"l\xf6.tif"}


def test_padding_is_no_background_but_black_around_cells_is(torchbh):
    down, across = np.indices(LIGHT.shape)
    plain = tifffile.imread("in/a.tif")
    tifffile.imwrite("in/padded.tif", plain * (across >= 16))
    tifffile.imwrite("in/turned.tif", plain * (abs(down - 20) + abs(across - 24) < 22))
    tifffile.imwrite("in/cells.tif", plain * (down % 10 < 5) * (across % 10 < 5))
    torchbh(f"correct in -o out {LEVELLED}")
    assert levels() == {"a.tif": 1000, "padded.tif": 1000, "turned.tif": 1000, "cells.tif": 0}
