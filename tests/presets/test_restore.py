"""`restore` and its command. These networks need no training, as they know their signals."""

import struct

import hdf5storage
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import torch

from tests.accelerator import DEVICE, accelerator
from tests.helpers import files
from torchbh import BranchHull
from torchbh.denoiser import Denoiser
from torchbh.dictionaries import dct, gaussian
from torchbh.files.wav import read_wav
from torchbh.presets.restoring import restore
from torchbh.priors import Dense, Learned

L = 64
TIME = np.arange(100 * L + 7)
TONE = np.sin(TIME * np.pi / 4 + 1)
BASIS = torch.linalg.qr(torch.tensor(np.c_[TONE[:L], TONE[2 : L + 2]]).float())[0]


def network(sensing=None):
    C = BASIS if sensing is None else sensing @ BASIS
    of_m = Learned(Denoiser(1), Dense(), basis=BASIS)
    return BranchHull(dct(len(C), 6), C, lam=10.0, num_layers=60, priors=(Dense(), of_m))


def drift(period, count=TIME.size):
    return 1 + 0.5 * np.sin(2 * np.pi * np.arange(count) / (period * L))


def off(found, true):
    found, true = (np.ravel(v).astype(float) for v in (np.asarray(found), true))
    return np.linalg.norm(found * (found @ true) / (found @ found) - true) / np.linalg.norm(true)


@pytest.mark.parametrize("period", [1.4, 6, 30, 400])
def test_drift_at_every_speed_is_one_continuous_gain(period):
    signal, gain = restore(network(), y := drift(period) * TONE)
    assert off(signal, TONE) < 0.04 and off(gain, drift(period)) < 0.04
    assert np.allclose(signal * gain, y) and gain.mean() == pytest.approx(1)
    assert gain.diff().abs().max() < 0.06


def test_nan_and_silence_pass_through():
    y = drift(30) * TONE
    y[1000:1500], y[3000:3700], y[[5, 2000, 5000]] = np.nan, 0, (np.nan, np.inf, np.nan)
    signal, gain = (v.numpy() for v in restore(network(), y))
    heard = np.isfinite(y) & (y != 0)
    assert np.array_equal(signal[~heard], y[~heard], equal_nan=True)
    assert off(signal[heard], TONE[heard]) < 0.04 and (gain > 0.4).all()
    y[3000:3700] = hiss = 0.005 * np.random.default_rng(0).standard_normal(700)
    assert np.array_equal(restore(network(), y)[0][3000:3700], hiss)
    for nothing in (np.zeros(500), np.full(500, np.nan), np.zeros(0)):
        assert np.array_equal(restore(network(), nothing)[0], nothing, equal_nan=True)


@pytest.mark.parametrize("glitch", [30, -9999, 1e30])
def test_a_glitch_does_not_move_the_gain(glitch):
    y = (drift(6) * TONE)[:1500]
    gain = restore(network(), y)[1]
    y[700] = glitch
    signal, found = restore(network(), y)
    assert off(found, gain.numpy()) < 0.01 and np.allclose(signal * found, y)


def test_rows_types_scales_and_devices():
    net, y = network(), torch.tensor(drift(6) * TONE)[:999]
    signal, gain = restore(net, y)
    both = restore(net, torch.stack([1e-200 * y, 1e200 * y])[:, None])
    assert both[0].shape == (2, 1, 999) and torch.allclose(both[1], gain, atol=1e-4)
    assert off(restore(net, (3e3 * y).short())[0], signal.numpy()) < 1e-3
    with accelerator(float64=False):
        there = restore(net.to(DEVICE), y.float().to(DEVICE))[0]
        assert there.device.type == DEVICE.type and torch.allclose(
            there.cpu(), signal.float(), atol=1e-3
        )


def test_what_cannot_be_found_is_said():
    with pytest.warns(UserWarning, match="no whole frame of 64"):
        assert np.array_equal(restore(network(), TONE[:63])[0], TONE[:63])
    with pytest.raises(ValueError, match="along the last axis"):
        restore(network(), np.c_[TONE, TONE])
    assert restore(network(), TONE[:64])[0].isfinite().all()
    rng = np.random.default_rng(0)
    words = (
        rng.standard_normal(TIME.size) * np.exp(rng.standard_normal(51)).repeat(2 * L)[: TIME.size]
    )
    flat = BranchHull(torch.ones(L, 1), torch.eye(L), priors=(Dense(), Dense()))
    with pytest.warns(UserWarning, match="loudness is not steady"):
        assert np.allclose(restore(flat, words)[0], words, rtol=1e-4)
    with pytest.raises(TypeError, match="real numbers"):
        restore(flat, 1j * TONE)


def test_frames_of_measurements_behind_a_sensing_matrix():
    A, x = gaussian(48, L, seed=0), TONE[: 100 * L].reshape(100, L)
    y = drift(20, 4800).reshape(100, 48) * (x @ A.numpy().T)
    y[40] = np.nan
    signal, gain = restore(network(A), y)
    assert signal.shape == (100, L) and gain.shape == y.shape and signal[40].isnan().all()
    assert off(np.delete(signal.numpy(), 40, 0), np.delete(x, 40, 0)) < 0.05
    assert np.array_equal(restore(network(A), y.ravel())[0], signal.ravel(), equal_nan=True)
    with pytest.raises(ValueError, match="frames of 48 measurements"):
        restore(network(A), TONE)


Y = (drift(30) * TONE)[:2000]
CLEAN = TONE[:2000]


@pytest.fixture
def weights(tmp_path):
    network().save(tmp_path / "w.pt")
    (tmp_path / "in").mkdir()


@pytest.mark.usefixtures("weights")
def test_the_command_keeps_each_format_and_all_that_is_no_signal(torchbh, tmp_path):
    time, counts = np.arange(2000) / 360, (2e4 * Y).astype("i2")
    np.save("in/table.npy", np.c_[time, Y].astype(">f4"))
    np.savez_compressed("in/a.npz", ecg=counts, labels=np.arange(2000) % 5, who="me", z=1j * Y)
    held = {"take": {"ecg": Y[:, None], "z": 1j, "unit": "mV"}, "t": time, "rate": 360.0}
    scipy.io.savemat("in/five.mat", held)
    hdf5storage.savemat("in/seven.mat", held, store_python_metadata=False)
    scipy.io.wavfile.write("in/bytes.wav", 8000, (128 + 80 * np.c_[Y, -Y]).round().astype("u1"))
    before = files(tmp_path / "in")
    code, _, told = torchbh("restore in -o out --weights w.pt --save-gain")
    assert code == 0 and files(tmp_path / "in") == before and "labels stays" in str(told)

    table, gains = np.load("out/table.npy"), np.load("out/table.gain.npy")
    assert table.dtype == ">f4" and np.array_equal(table[:, 0], time.astype("f4"))
    assert np.allclose(table * gains, np.c_[time, Y], atol=1e-6)
    with np.load("out/a.npz") as stored:
        ecg, kept = stored["ecg"], [stored[name] for name in ("labels", "who", "z")]
    assert ecg.dtype == "i2" and kept[0][4] == 4 and kept[1] == "me" and kept[2].imag.any()
    five = scipy.io.loadmat("out/five.mat", simplify_cells=True)
    seven = hdf5storage.loadmat("out/seven.mat")
    assert (five["take"]["z"], five["take"]["unit"], five["rate"]) == (1j, "mV", 360)
    assert np.array_equal(five["t"], time) and np.array_equal(seven["t"].ravel(), time)
    rate, sound = scipy.io.wavfile.read("out/bytes.wav")
    assert rate == 8000 and sound.dtype == "u1"
    for found in (table[:, 1], ecg, five["take"]["ecg"], seven["take"]["ecg"], sound[:, 1] - 128.0):
        assert off(np.squeeze(found), CLEAN) < 0.05


@pytest.mark.usefixtures("weights")
def test_triggers_flags_and_axes_with_gaps_are_no_signals(torchbh):
    time = np.where(TIME == 77, np.nan, TIME)[:2000]
    kept = {"time": time, "labels": time % 5, "trigger": 255 * (Y > 0), "flags": Y > 9}
    np.savez("a.npz", one=Y, two=Y, **kept)
    code, _, told = torchbh("restore a.npz -o b.npz --weights w.pt")
    assert code == 0 and "each of one, two is taken for a signal" in str(told)
    with np.load("b.npz") as stored:
        assert all(np.array_equal(stored[k], v, equal_nan=True) for k, v in kept.items())


@pytest.mark.usefixtures("weights")
def test_24_bits_and_other_chunks_are_kept_and_nothing_clips(torchbh, tmp_path):
    loud = drift(30)[:2000] ** 0.1 * CLEAN
    loud[1400] = 1.04
    samples = (8e6 * loud).astype("<i4").view("u1").reshape(-1, 4)[:, :3].tobytes()
    form = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 1, 8000, 24000, 3, 24)
    body = b"WAVE" + form + b"data" + struct.pack("<I", 6000) + samples + b"LIST\4\0\0\0INFO"
    (tmp_path / "a.wav").write_bytes(given := b"RIFF" + struct.pack("<I", len(body)) + body)
    code, _, told = torchbh("restore a.wav -o b.wav --weights w.pt")
    written, found = (tmp_path / "b.wav").read_bytes(), scipy.io.wavfile.read("b.wav")[1]
    assert code == 0 and "is divided by 1." in str(told) and off(found, CLEAN) < 0.05
    assert (written[:44], written[6044:]) == (given[:44], given[6044:])
    assert np.array_equal(read_wav(tmp_path / "b.wav").samples()[:, 0], found)


@pytest.mark.usefixtures("weights")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("in/a.npy -o in/a.npy --overwrite", "never overwritten"),
        ("in/a.npy -o in --overwrite", "never overwritten"),
        ("in -o out --save-gain", "would share an output"),
        ("in/text.npy -o b.npy", "magic string"),
        ("in -o in/out", "in the input folder"),
        ("in/a.npy -o in/short.npy", "add --overwrite"),
        ("in/a.npy -o b.wav", "must end in .npy"),
        ("in/short.npy -o b.npy", "no signal with a frame of 64"),
    ],
)
def test_the_command_refuses_and_writes_nothing(torchbh, tmp_path, line, message):
    np.save("in/a.npy", Y)
    np.save("in/a.gain.npy", Y)
    np.save("in/short.npy", Y[:9])
    (tmp_path / "in/text.npy").write_text("1, 2, 3, 4")
    before = files(tmp_path)
    code, _, told = torchbh(f"restore {line} --weights w.pt")
    assert code == 1 and message in str(told) and files(tmp_path) == before
