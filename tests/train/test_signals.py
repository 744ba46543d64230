"""Training on a user's recordings."""

import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import torch
from torch.testing import assert_close

from tests.helpers import ROOT, python
from torchbh import BranchHull
from torchbh.files.recordings import Recording, read_recordings
from train.frames import split
from train.signals import SignalData, SignalTask

WAVE = np.sin(np.arange(2000) / 3) * np.cos(np.arange(2000) / 50)


def test_every_format_type_and_scale_gives_the_same_frames(tmp_path):
    np.save(tmp_path / "tiny.npy", 1e-200 * WAVE)
    np.save(tmp_path / "column.NPY.npy", (3e38 * WAVE[:, None]).astype(">f4"))
    np.savez(tmp_path / "two.npz", a=(3e4 * WAVE).astype("i2"), rate=8000, name="text")
    scipy.io.savemat(tmp_path / "struct.mat", {"take": {"ecg": np.c_[WAVE, WAVE]}})
    scipy.io.wavfile.write(tmp_path / "bytes.wav", 8000, np.round(128 + 127 * WAVE).astype("u1"))
    scipy.io.wavfile.write(tmp_path / "stereo.wav", 8000, np.c_[WAVE, WAVE].astype("f4"))
    (tmp_path / "notes.mp3").touch()
    recordings, notes = read_recordings(tmp_path, 64)
    long = [one for one in recordings if len(one.samples) > 1]
    assert (
        len(long) == 8 and any("notes.mp3" in v for v in notes) and any("name" in v for v in notes)
    )
    frames = [split([one], 64, 0.2)[0].draw(np.random.default_rng(0), 5) for one in long]
    assert np.ptp(frames, axis=0).max() < 0.05


@pytest.mark.parametrize("length", [9, 64])
@pytest.mark.parametrize("count", [1, 3, 12])
def test_validation_shares_no_sample_with_training(length, count):
    ramps = [Recording(str(i), 1.0 + 1000 * i + np.arange(300)) for i in range(count)]
    used = [
        {
            v
            for i, first, size in part.stretches
            for v in ramps[i].samples[first : first + size + length - 1]
        }
        for part in split(ramps, length, 0.2)[:2]
    ]
    assert not used[0] & used[1] and len(used[0] | used[1]) == 300 * count


def test_silence_and_nan_are_left_out_with_a_note():
    samples = WAVE.copy()
    samples[300:700], samples[[1000, 1900]] = 0.25, (np.nan, np.inf)
    *parts, (note,) = split([Recording("take", samples)], 64, 0.3)
    frames = np.concatenate([part.draw(np.random.default_rng(0), 3000) for part in parts])
    assert np.isfinite(frames).all() and frames.std(-1).min() > 0
    assert "take" in note and "NaN" in note and "silent" in note


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("short.npy", "too short.*100 samples.*--model.length"),
        ("a.csv", r"save it as \.npy"),
        ("pickle.npy", "cannot read"),
    ],
)
def test_what_cannot_serve_is_refused_with_the_remedy(tmp_path, name, message):
    np.save(tmp_path / "short.npy", WAVE[:100])
    np.save(tmp_path / "pickle.npy", np.array([{}]))
    (tmp_path / "a.csv").write_text("1\n2\n")
    with pytest.raises(ValueError, match=message):
        SignalData(str(tmp_path / name)).frames(64)


def test_augmented_frames_are_the_same_tone_at_other_speeds(tmp_path):
    np.save(tmp_path / "tone.npy", np.sin(2 * np.pi * np.arange(2000) * 20 / 128))
    data, task = SignalData(str(tmp_path / "tone.npy"), augment=True), SignalTask(128, width=0)
    varied, plain = (
        torch.fft.rfft(data.drawer_for(task, training=training)(0).signals).abs().argmax(-1)
        for training in (True, False)
    )
    assert (plain == 20).all() and 14 <= varied.min() < 17 and 24 < varied.max() <= 28


def test_dictionaries_and_a_sensing_matrix_from_files(tmp_path):
    files = {
        "sensing": np.eye(32)[::2],
        "atoms": np.eye(32)[:, :20],
        "gain_atoms": np.eye(2).repeat(8, 0),
    }
    for name, matrix in files.items():
        np.save(tmp_path / f"{name}.npy", matrix)
    np.save(tmp_path / "wave.npy", WAVE)
    task = SignalTask(32, **{name: str(tmp_path / f"{name}.npy") for name in files}, num_layers=2)
    batch = SignalData(str(tmp_path / "wave.npy"), noise=0).drawer_for(task, training=True)(0)
    assert_close(batch.y, batch.gains * batch.signals[:, ::2])
    assert task.loss(batch).isfinite() and (batch.gains - 1).abs().max() < 0.601
    with pytest.raises(ValueError, match="must have 30 columns"):
        SignalTask(30, sensing=str(tmp_path / "sensing.npy"))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM to catch")
def test_two_ranks_that_are_told_to_stop_save_and_resume(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    np.save(tmp_path / "wave.npy", WAVE)
    fit = "-m torchbh train fit --config signals --data.signals wave.npy --model.length 32"
    fit += " --model.num_layers 3 --model.width 8 --data.validation_batches 2"
    fit += " --data.batches_per_epoch 10 --trainer.accelerator cpu --trainer.devices 2"
    command, folder = [sys.executable, *fit.split()], tmp_path / "runs/signals"
    with subprocess.Popen(
        [*command, "--trainer.max_epochs=9999"],
        cwd=tmp_path,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as run:
        while not (folder / "last.ckpt").exists() and run.poll() is None:
            time.sleep(0.05)
        run.send_signal(signal.SIGTERM)
        told = run.communicate(timeout=100)[1]
    stopped = torch.load(folder / "last.ckpt", weights_only=True)
    assert run.returncode == 143 and f"stopped at step {stopped['global_step']};" in told

    epochs = stopped["epoch"] + 2
    more = f"--trainer.max_epochs={epochs}", "--ckpt_path=runs/signals/last.ckpt"
    assert (done := python(*command[1:], *more, cwd=tmp_path)).returncode == 0, done.stderr
    assert torch.load(folder / "last.ckpt", weights_only=True)["global_step"] == 5 * epochs
    assert not python(
        "-m", "train", "export", folder / "last.ckpt", "-o", tmp_path / "w.pt"
    ).returncode
    net = BranchHull.pretrained(tmp_path / "w.pt")
    assert net.priors[1].module.head.weight.any() and list(folder.glob("previews/*.png"))
