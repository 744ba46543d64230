"""Restore the recordings in one file, and write it again in its own format and types."""

import warnings
from pathlib import Path

import numpy as np
import scipy.io.wavfile

from torchbh.files.recordings import no_signal, reading, time_axis
from torchbh.files.rewriting import rewrite
from torchbh.files.wav import read_wav
from torchbh.network import BranchHull
from torchbh.plumbing.atomic import replacing
from torchbh.presets.restoring import restore, sensed_basis


def gain_path(target: Path) -> Path:
    return target.with_suffix(f".gain{target.suffix}")


class Restoring:
    def __init__(self, net: BranchHull, source: Path) -> None:
        self.net, self.source, self.L = net, source, net.B.shape[-2]
        self.sensed = sensed_basis(net) is not None
        self.notes: list[str] = []
        self.gains: dict[str, np.ndarray] = {}

    def write(self, target: Path, *, with_gain: bool) -> None:
        sound = self.source.suffix.lower() == ".wav"
        with replacing(target) as file, reading(self.source, "restore"):
            if sound:
                wav = read_wav(self.source)
                self.notes += [wav.fault] if wav.fault else []
                wav.write(file, self._restored("the sound", wav.samples().T, wav.zero).T)
            else:
                rewrite(self.source, file, self._changed)
            if not self.gains:
                cause = f"it holds no signal with a frame of {self.L} samples"
                raise ValueError("; ".join([cause, *self.notes]))
        if len(self.gains) > 1:
            self.notes.append(f"each of {', '.join(self.gains)} is taken for a signal")
        if with_gain:
            with replacing(gain_path(target)) as file:
                if sound:
                    scipy.io.wavfile.write(file, wav.rate, self.gains["the sound"].T.astype("f4"))
                else:
                    rewrite(self.source, file, lambda name, _: self.gains.get(name))

    def _changed(self, name: str, array: np.ndarray) -> np.ndarray | None:
        if array.size < 2:  # a setting, such as the rate
            return None
        if self.sensed and array.ndim > 1 and array.shape[0] == self.L != array.shape[-1]:
            axis = 0  # a frame in each column
        else:
            axis = time_axis(name, array.shape, self.L, self.notes)
        rows = np.moveaxis(array, axis, -1)
        if rows.shape[-1] < self.L or (self.sensed and rows.shape[-1] % self.L):
            self.notes.append(f"{name} stays as it is, as it does not fill frames of {self.L}")
            return None
        faults = np.array([no_signal(rows[place]) for place in np.ndindex(rows.shape[:-1])])
        signals = (faults == "").reshape(rows.shape[:-1])
        whole = self.sensed or signals.all()  # frames of measurements stay together
        if not signals.any() or not whole:
            part = f"a part of {name}" if signals.any() else name
            self.notes.append(f"{part} stays as it is, as {max(faults)}")
        if not signals.any():
            return None
        if whole:
            found = self._restored(name, rows)
        else:
            found = rows.copy()
            found[signals], gains = self._restored(name, rows[signals]), self.gains[name]
            self.gains[name] = np.ones(rows.shape, gains.dtype)
            self.gains[name][signals] = gains
        self.gains[name] = np.moveaxis(self.gains[name], -1, axis)
        return np.moveaxis(found, -1, axis)

    def _restored(self, name: str, rows: np.ndarray, zero: int = 0) -> np.ndarray:
        """In the type of `rows`. Where that would clip, the gain takes a common factor."""
        with warnings.catch_warnings(record=True, action="always") as seen:
            signal, gain = (v.numpy() for v in restore(self.net, rows.astype(np.float64) - zero))
        self.notes += [f"{name}: {warning.message}" for warning in seen or ()]
        floats = rows.dtype.kind == "f"
        limits = np.finfo(rows.dtype) if floats else np.iinfo(rows.dtype)
        low, high, finite = float(limits.min) - zero, float(limits.max) - zero, np.isfinite(signal)
        over = max(
            signal[finite].max(initial=0) / high, low and signal[finite].min(initial=0) / low
        )
        if over > 1:
            self.notes.append(f"{name} is divided by {over:.3g} to fit in {rows.dtype.name}")
            signal, gain = signal / over, gain * over
        self.gains[name] = gain.astype(rows.dtype if floats else np.float64)
        return (signal if floats else signal.round().clip(low, high) + zero).astype(rows.dtype)
