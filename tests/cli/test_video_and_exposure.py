"""`correct --video` and `correct --exposure`."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from tests.helpers import files, shaded
from torchbh import PageCorrection, ShadingCorrection
from torchbh.vision.steady import Steady

COUNT = 12  # so that the names do not sort as their numbers do


def clip(seed=0):
    """A block that crosses a still scene, (T, H, W, 3)."""
    noise = np.random.default_rng(seed).normal(0, 1, (COUNT, 60, 90, 3))
    frames = 255 * shaded() + noise
    for time, frame in enumerate(frames):
        frame[30:55, 6 * time : 6 * time + 20] *= 0.3
    return frames.round().astype("u1")


def save(folder, frames, suffix="png"):
    Path(folder).mkdir(parents=True)
    for time, frame in enumerate(frames):
        Image.fromarray(frame).save(f"{folder}/{time}.{suffix}")


def load(folder, suffix="png"):
    return np.array([Image.open(f"{folder}/{time}.{suffix}") for time in range(COUNT)], "f")


def flicker(frames):
    return abs(
        np.diff(frames[:, :25].mean(-1).reshape(COUNT, 5, 5, 9, 10).mean((2, 4)), axis=0)
    ).mean()


@pytest.mark.parametrize(("flag", "kind"), [("", ShadingCorrection), ("--page", PageCorrection)])
def test_a_folder_is_corrected_as_steady_corrects_its_frames(torchbh, flag, kind):
    save("in", clip())
    assert torchbh(f"correct in -o out --video {flag}")[0] == 0
    with torch.no_grad():
        expected = Steady(kind.pretrained())(torch.tensor(clip() / 255).float().movedim(-1, 1))
    assert abs(load("out") - 255 * expected.clamp(0, 1).movedim(1, -1).numpy()).mean() < 0.5


def test_still_patches_hold_still(torchbh):
    save("in", clip(), "jpg")
    torchbh("correct in -o steady --video")
    torchbh("correct in -o plain")
    assert flicker(load("steady", "jpg")) < flicker(load("plain", "jpg")) / 2


def test_each_folder_starts_afresh_and_stays_with_one_rank(torchbh, monkeypatch):
    save("in/a", clip()[:3])
    save("in/b", clip(1)[3:6])
    torchbh("correct in/b -o alone --video")
    torchbh("correct in -o both --video")
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("WORLD_SIZE", "2")
    torchbh("correct in -o second --video")
    assert files(Path("alone")) == files(Path("both/b")) == files(Path("second/b"))
    assert not Path("second/a").exists()


def test_a_resumed_video_is_the_same(torchbh):
    save("in", clip()[:5])
    torchbh("correct in -o whole --video")
    shutil.copytree("whole", "broken")
    for time in (3, 4):
        Path(f"broken/{time}.png").unlink()
    assert "with --video" in torchbh("correct in -o broken --resume")[2][0]
    assert "2 corrected, 3 skipped" in torchbh("correct in -o broken --video --resume")[1]
    assert files(Path("broken")) == files(Path("whole"))


def test_each_channel_of_a_stack_is_a_video_of_its_own(torchbh):
    one = clip()[:4, ..., 0]
    both = np.stack([one, one[..., ::-1]], 1)
    tifffile.imwrite("both.tif", both, imagej=True, metadata={"axes": "TCYX"})
    save("one", one)
    assert torchbh("correct both.tif -o out.tif --video")[::2] == (0, [])
    torchbh("correct one -o out --video")
    assert (tifffile.imread("out.tif")[3, 0] == np.asarray(Image.open("out/3.png"))).all()


def test_a_dark_picture_is_brought_up_on_request(torchbh):
    dark = (25 * shaded()).round().astype("u1")
    save("in", [dark, 10 * dark])
    code, _, (note,) = torchbh("correct in -o plain")
    assert code == 0 and "0.png" in note and "--exposure" in note
    assert torchbh("correct in -o out --exposure")[::2] == (0, [])
    assert Path("out/1.png").read_bytes() == Path("plain/1.png").read_bytes()

    with torch.no_grad():
        layer = ShadingCorrection.pretrained(exposure=True)
        expected = 255 * layer(torch.tensor(dark / 255).float().movedim(-1, 0)).movedim(0, -1)
    found = np.asarray(Image.open("out/0.png"))
    assert found.mean() > 90 and abs(found - expected.numpy()).max() < 2


def test_a_dark_video_gets_one_note_and_deep_grey_none(torchbh):
    save("in", clip()[:3] // 10)
    assert len(torchbh("correct in -o out --video")[2]) == 1
    tifffile.imwrite("cells.tif", (4000 * shaded()[..., 0]).astype("u2"))
    assert torchbh("correct cells.tif -o even.tif")[::2] == (0, [])


@pytest.mark.parametrize(
    "flags",
    ["--video --shared", "--video --volume", "--exposure --tiles auto", "--exposure --page"],
)
def test_flags_that_contradict_are_refused(torchbh, flags):
    save("in", clip()[:1])
    code, _, (error,) = torchbh(f"correct in -o out {flags}")
    assert code == 1 and all(v in error for v in flags.split()[:2]) and not Path("out").exists()
