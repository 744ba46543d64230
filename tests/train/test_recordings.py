"""Recordings as people save them, and settings that cannot work."""

import pickle
import shutil
import struct

import numpy as np
import psutil
import pytest
import scipy.io
import scipy.io.wavfile as wavfile
import torch
from lightning.pytorch import Trainer
from PIL import Image

from tests.helpers import ROOT, python
from torchbh import BranchHull
from torchbh.files.recordings import read_recordings
from torchbh.presets.restoring import restore
from train.export import CHECKPOINT_KEY
from train.frames import split
from train.signals import SignalData, SignalTask

NOISE = (3000 * np.random.default_rng(0).standard_normal(8000)).astype("i2")
TIME = np.arange(8000) / 360
STORED = ROOT / "tests/stored/v4/modules"


def test_labels_and_time_axes_are_left_out_by_name(tmp_path):
    np.savez(tmp_path / "a.npz", X=NOISE.reshape(-1, 64), labels=NOISE[:125] % 5)
    scipy.io.savemat(tmp_path / "b.mat", {"data": np.c_[TIME, NOISE]})
    recordings, notes = read_recordings(tmp_path, 64)
    assert len(recordings) == 126 and np.array_equal(recordings[-1].samples[:], NOISE)
    assert "labels is left out" in notes[0] and "data, [0] is left out" in notes[1]
    np.save(tmp_path / "telegraph.npy", NOISE > 0)
    assert len(read_recordings(tmp_path / "telegraph.npy", 64)[0]) == 1


def test_an_axis_in_doubt_and_mixed_rates_get_a_note(tmp_path):
    np.save(tmp_path / "beats.npy", NOISE.reshape(100, 80))
    for rate in (8000, 48000):
        wavfile.write(tmp_path / f"{rate}.wav", rate, NOISE)
    axis, rates = read_recordings(tmp_path, 64)[1]
    assert "(100, 80)" in axis and "8000 Hz" in rates and "48000 Hz" in rates


@pytest.mark.parametrize(("fault", "count"), [("cut short", 2000), ("never closed", 8000)])
def test_a_broken_wav_is_read_as_far_as_it_goes(tmp_path, fault, count):
    wavfile.write(path := tmp_path / "a.wav", 8000, NOISE)
    data = path.read_bytes()
    unclosed = data[:4] + struct.pack("<I", 36) + data[8:40] + bytes(4) + data[44:]
    path.write_bytes(data[:4045] if fault == "cut short" else unclosed)
    (one,), (note,) = read_recordings(path, 64)
    assert fault in note and np.array_equal(one.samples[:], NOISE[:count])


def test_complex_values_and_mu_law_are_refused_with_the_cause(tmp_path):
    np.save(tmp_path / "z.npy", NOISE + 1j)
    wavfile.write(path := tmp_path / "phone.wav", 8000, NOISE.astype("u1"))
    path.write_bytes(path.read_bytes()[:20] + b"\7" + path.read_bytes()[21:])
    for name, message in (("z.npy", "complex128"), ("phone.wav", "mu-law.*ffmpeg -i phone.wav")):
        with pytest.raises(ValueError, match=message):
            read_recordings(tmp_path / name, 64)


@pytest.mark.parametrize("count", [5, 10])
def test_channels_of_a_file_stay_on_one_side_of_the_split(tmp_path, count):
    for i in range(count):
        wavfile.write(tmp_path / f"{i}.wav", 8000, np.c_[NOISE, NOISE])
    training, validation = (
        {
            (part.recordings[i].file, first + k)
            for i, first, size in part.stretches
            for k in range(size)
        }
        for part in split(read_recordings(tmp_path, 64)[0], 64, 0.15)[:2]
    )
    assert not training & validation
    assert len({file for file, _ in validation}) == (5 if count == 5 else 2)


@pytest.mark.skipif(not psutil.POSIX, reason="counts file descriptors")
def test_no_file_stays_open_and_workers_get_no_samples(tmp_path):
    for i in range(20):
        np.save(tmp_path / f"{i}.npy", NOISE)
        np.savez(tmp_path / f"{i}.npz", NOISE)
        wavfile.write(tmp_path / f"{i}.wav", 8000, NOISE)
    before = psutil.Process().num_fds()
    frames = SignalData(str(tmp_path)).frames(64)[0]
    sent = pickle.dumps(frames)
    assert psutil.Process().num_fds() <= before and len(sent) < 30_000
    drawn = [v.draw(np.random.default_rng(0), 50) for v in (frames, pickle.loads(sent))]
    assert np.array_equal(*drawn)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit --config signals --model.lr -0.03", "--model.lr must be"),
        ("fit --config signals --data.batches_per_epoch 0", "error: batches_per_epoch must be"),
        (
            "fit --config signals --model.length 4800000",
            "error: --model.length 4800000 needs .* GB",
        ),
        ("predict", "torchbh restore"),
    ],
)
def test_settings_that_cannot_work_are_refused_by_name(words, message):
    from train.__main__ import main

    with pytest.raises(SystemExit, match=message):
        main(words.split(), "train")
    torch.set_flush_denormal(False)


def test_drift_is_slow_and_has_a_mean_of_one(tmp_path):
    np.save(tmp_path / "a.npy", NOISE)
    task = SignalTask(64, width=0)
    plain, slow = (
        SignalData(str(tmp_path / "a.npy"), drift=share).drawer_for(task, training=True)(0).gains
        for share in (0, 1)
    )
    assert slow.std(-1).min() < 0.05 < plain.std(-1).min() and slow.min() > 0.2
    assert torch.allclose(slow.mean(-1), torch.ones(32))


@pytest.mark.filterwarnings("ignore:the signal's loudness")
def test_a_schedule_behind_a_sensing_matrix_is_saved_with_its_basis(tmp_path):
    task, y = SignalTask(32, sensing=20, width=0), torch.randn(1, 20)
    task.trainer = Trainer(accelerator="cpu", barebones=True)
    task.on_save_checkpoint(checkpoint := {})
    torch.save(checkpoint[CHECKPOINT_KEY], tmp_path / "w.pt")
    signal = restore(BranchHull.pretrained(tmp_path / "w.pt"), y)[0]
    w, expected = task.restored(y)
    assert torch.allclose(signal, w.mean() * expected, atol=1e-4)


@pytest.mark.slow
def test_a_run_of_the_fourth_release_resumes(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    np.save(tmp_path / "a.npy", NOISE)
    fit = "-m train fit --data.signals a.npy --trainer.max_epochs 2 --trainer.accelerator cpu"
    stored = (
        "--config",
        STORED / "signals.yaml",
        "--ckpt_path",
        shutil.copy(STORED / "signals.ckpt", tmp_path),
    )
    done = python(*fit.split()[:3], *stored, *fit.split()[3:], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert torch.load(tmp_path / "runs/signals/last.ckpt", weights_only=True)["global_step"] == 6


@pytest.mark.slow
def test_an_error_in_a_worker_ends_the_run(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    Image.fromarray(NOISE.astype("u1").reshape(80, 100)).save(path := tmp_path / "a.png")
    path.write_bytes(path.read_bytes()[:3000])
    fit = "-m train fit --config smoke --data.num_workers 1 --data.images ."
    done = python(*fit.split(), cwd=tmp_path)
    assert done.returncode == 1 and "train: error: a.png: " in done.stderr
