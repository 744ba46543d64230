"""`restore`: a network that was trained on frames, applied to a whole recording."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchbh.network import BranchHull
from torchbh.operators import as_matrix
from torchbh.presets.drift import Chain
from torchbh.problem import inputs

OVERLAP = 4  # frames that hold each sample; more take longer, and are no better
BATCH = 2**16  # samples that go through the network together, which bounds its memory
PAUSES = {0.5: 0.01, 2: 0.05}  # for so many frames, a range under this share of the usual one
GAPS = 1 / 8  # of a frame: with more missing, its gain is a guess
GLITCH = 3.0  # times the reach of all but a thousandth of the samples; it says nothing of the gain
LEAST_GAIN = 0.05  # of a frame's mean, so that it has a log


def restore(net: BranchHull, recording: Any) -> tuple[Tensor, Tensor]:
    """Take a drifting gain off a recording of any length, with a network trained on its frames.

    NaN, infinity and silence pass through. Drift that is slower than a frame is found from the
    signal's loudness; where that is not steady, as in speech, it stays, with a warning.

    Args:
        net: From `torchbh train fit --config signals`, or any whose w is a positive gain.
        recording: (..., samples), of any real type. Each row has its own gain. Behind a sensing
            matrix, consecutive frames of measurements: (..., frames, L), or those end to end.

    Returns:
        The signal, and the gain, which has the recording's shape and a mean of 1. Behind a sensing
        matrix the signal has a frame of samples for each frame of measurements. Neither has a
        gradient.

    Example:
        >>> from torchbh.priors import Dense
        >>> net = BranchHull(torch.ones(64, 1), torch.eye(64), priors=(Dense(), Dense()))
        >>> time = torch.arange(9000)
        >>> signal, gain = restore(net, (1 + time / 9000) * time.sin())
        >>> round(float(gain[8000] / gain[1000]), 1)
        1.7
    """
    if not isinstance(net, BranchHull):
        raise TypeError(f"net must be a BranchHull, got {type(net).__name__}")
    given = _real(recording)
    basis, L = sensed_basis(net), net.B.shape[-2]
    if basis is not None and given.shape[-1] % L:
        raise ValueError(
            f"this network is behind a sensing matrix, and takes frames of {L} measurements along "
            f"the last axis, got shape {tuple(given.shape)}"
        )
    if given.ndim > 1 and given.shape[-1] < L <= given.shape[-2]:
        raise ValueError(
            f"samples must lie along the last axis, got shape {tuple(given.shape)}; transpose it"
        )
    framed = basis is not None and given.shape[-1] == L
    rows = given.flatten(-2) if framed and given.ndim > 1 else given
    rows = rows.reshape(rows.shape[:-1].numel(), rows.shape[-1])
    width = given.shape[-1] if basis is None else given.shape[-1] // L * len(basis)
    signals, gains = given.new_empty(*given.shape[:-1], width), given.new_empty(given.shape)
    for i, row in enumerate(rows if width else ()):
        found = _restored(net, row.cpu().double().numpy(), basis)
        for room, values in zip((signals, gains), found, strict=True):
            room.view(len(rows), -1)[i] = torch.from_numpy(values).to(given.dtype)
    return signals, gains


def sensed_basis(net: BranchHull) -> Tensor | None:
    """What turns m into samples, if a sensing matrix stands between those and x."""
    basis = getattr(net.priors[1], "basis", None) if net.priors else None
    if basis is None:
        return None
    C = as_matrix(net.C, basis)
    return None if C.shape == basis.shape and torch.allclose(C, basis, atol=1e-5) else basis


def _real(recording: Any) -> Tensor:
    if not isinstance(recording, Tensor):
        array = np.asanyarray(recording)
        if array.dtype.kind not in "buif":
            raise TypeError(f"recording must hold real numbers, got {array.dtype}")
        wide = array.astype(np.float32 if np.can_cast(array.dtype, "f") else np.float64)
        recording = torch.from_numpy(np.ma.filled(wide, np.nan))
    if recording.is_complex():
        raise TypeError(f"recording must hold real numbers, got {recording.dtype}")
    if not recording.ndim:
        raise ValueError("recording must be (..., samples), got one number")
    return recording.detach() if recording.is_floating_point() else recording.float()


def _restored(net: BranchHull, y: np.ndarray, basis: Tensor | None) -> tuple[np.ndarray, ...]:
    L = net.B.shape[-2]
    glitches = _glitches(y)
    heard = _heard(np.where(glitches, np.nan, y), L)
    starts = _starts(heard, L, max(1, L // OVERLAP) if basis is None else L)
    chain, step = Chain(len(y), L), max(1, BATCH // L)
    signal = np.full((len(y) // L, 0 if basis is None else len(basis)), np.nan)
    filled, known = np.where(heard, y, 0), heard
    if basis is None and heard.any():  # the network knows no gaps, and neighbours are alike
        filled = np.interp(np.arange(len(y)), np.flatnonzero(heard), y[heard])
        known = np.ones_like(heard)
    for first in range(0, len(starts), step):
        places = starts[first : first + step, None] + np.arange(L)
        w, m = _through(net, filled[places], known[places])
        chain.add(places[:, 0], np.log(w.clip(LEAST_GAIN)))
        if basis is not None:
            signal[places[:, 0] // L] = m @ basis.cpu().double().numpy().T
    if len(y) < L or (heard.any() and not len(starts)):
        warnings.warn(f"there is no whole frame of {L} samples, so no gain is found", stacklevel=3)
    gain = chain.gain(y, heard) if len(starts) else np.ones_like(y)
    if basis is None:
        return np.divide(y, gain, out=y.copy(), where=heard | glitches), gain
    signal[(~heard & np.isfinite(y)).reshape(-1, L).all(-1)] = 0
    return (signal / gain.reshape(-1, L).mean(-1, keepdims=True)).ravel(), gain


def _starts(heard: np.ndarray, L: int, hop: int) -> np.ndarray:
    """Of the frames that are nearly whole. The last one ends with the recording."""
    starts = np.unique(np.arange(0, len(heard), hop).clip(max=len(heard) - L))
    starts, counts = starts[starts >= 0], np.append(0, heard.cumsum())
    return starts[counts[starts + L] - counts[starts] >= (1 - GAPS) * L]


def _glitches(y: np.ndarray) -> np.ndarray:
    if not (finite := np.isfinite(y)).any():
        return finite
    reach = abs(y - np.median(y[finite]))
    return finite & (reach > GLITCH * np.quantile(reach[finite], 0.999, method="lower"))


def _heard(y: np.ndarray, L: int) -> np.ndarray:
    """What is neither lost, nor in a pause."""
    heard = finite = np.isfinite(y)
    for frames, share in PAUSES.items():
        size = int(frames * L) | 1
        highest = ndimage.maximum_filter1d(np.where(finite, y, -np.inf), size)
        ranges = highest - ndimage.minimum_filter1d(np.where(finite, y, np.inf), size)
        silent = finite & (ranges <= share * ranges[finite].sum() / max(1, finite.sum()))
        heard = heard & ~ndimage.maximum_filter1d(silent, size)
    return heard


def _through(net: BranchHull, frames: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each frame's gain, with a mean of 1, and its m."""
    like = next(iter(inputs.stored(net.B, net.C, net.P).values()), torch.empty(0))
    size = abs(frames).max(-1, keepdims=True).clip(np.finfo(float).tiny)
    y = torch.from_numpy(frames / size).to(like.real.dtype).to(like.device)
    with torch.no_grad():
        found = net(y, mask=None if known.all() else torch.from_numpy(known).to(like.device))
    w, m = (v.cpu().double().numpy() for v in (found.w, found.m))
    mean = w.mean(-1, keepdims=True)
    if not (np.isfinite(w).all() and mean.all()):
        raise ValueError("the network finds no gain in some frames; train it on such recordings")
    return w / mean, m * mean * size
