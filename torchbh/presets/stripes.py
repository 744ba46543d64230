"""A sinogram's stripes: `counts = gain * sample`, with one gain in each column."""

import warnings
from collections import Counter
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from tqdm import tqdm

from torchbh.plumbing import checks
from torchbh.presets.columns import NEARBY, REACH, TINY, log_gains

VIEWS = 32  # groups of neighbouring angles, which are averaged: features move too slowly for more
FLICKER = 5.0  # times its neighbours' noise: such a column does not follow the light
SHADOW = 0.05  # of the light beside it: a gap that ends in less lies behind something opaque
DARK_NOISE = 0.002  # of the brightest: counts can be this far below zero, and logs are farther
LEFT = (
    "are left as they were, as under 16 columns, or under a third, are positive; give counts or "
    "transmissions, not their logarithm"
)
BRIDGED = (
    f"have over {NEARBY} dead columns side by side, which are filled in; an opaque sample on the "
    "axis looks the same"
)


def remove_stripes(counts: Any, *, spread: float | None = None, out: Any = None) -> Any:
    """Divide each detector column by its gain, with no flat field, so that no rings form.

    Weak and hot columns and steps between modules are evened. Dead, stuck and flickering columns
    are filled in from their neighbours. The work is done on the host, one detector row at a time,
    and has no gradient. A stack that takes over a second shows a progress bar.

    Args:
        counts: (angles, columns) or (angles, rows, columns), less the dark level and before any
            logarithm. A tensor, an array, a memory map or an HDF5 dataset, of any real type.
        spread: The standard deviation of the sound columns' gains. None estimates it.
        out: Where to write, such as a memory map of floats. It may be `counts` itself.

    Returns:
        That shape, as a tensor if `counts` is one, and else as an array. Integers become float32.

    Example:
        >>> counts = np.random.default_rng(0).poisson(1e4, (90, 64))
        >>> counts[:, 20] //= 2
        >>> bool(remove_stripes(counts).mean(0).std() < 20)
        True
    """
    counts = counts if hasattr(counts, "shape") else np.asarray(counts)
    shape = tuple(counts.shape)
    if len(shape) not in (2, 3) or shape[0] < 2:
        raise ValueError(
            "counts must be (angles, columns) or (angles, rows, columns), with several angles, "
            f"got shape {shape}"
        )
    spread = None if spread is None else checks.positive("spread", spread)
    if _kind(counts) not in "uif":
        raise TypeError(f"counts must hold real numbers, got {counts.dtype}")
    out = _room_for(counts) if out is None else out
    if tuple(out.shape) != shape or _kind(out) != "f":
        raise ValueError(f"out must hold floats of shape {shape}, got {out.dtype} {out.shape}")
    rows: list[Any] = [np.s_[:, i] for i in range(shape[1])] if len(shape) == 3 else [np.s_[:]]
    remarks = Counter[str]()
    for row in tqdm(rows, unit="row", delay=1, disable=len(rows) < 2):
        given = counts[row]
        given = given.detach().cpu().double().numpy() if torch.is_tensor(given) else given
        sinogram = np.ma.filled(given.astype(np.float64), np.nan)
        remarks[_even(sinogram, spread)] += 1
        out[row] = torch.from_numpy(sinogram).to(out.dtype) if torch.is_tensor(out) else sinogram
    for remark in filter(None, remarks):
        warnings.warn(f"{remarks[remark]} of {len(rows)} sinograms {remark}", stacklevel=2)
    return out


def _kind(array: Any) -> str:
    if not torch.is_tensor(array):
        return array.dtype.kind
    return "c" if array.is_complex() else "f" if array.is_floating_point() else "i"


def _room_for(counts: Any) -> Any:
    if torch.is_tensor(counts):
        dtype = counts.dtype if counts.is_floating_point() else torch.float32
        return torch.empty(counts.shape, dtype=dtype, device=counts.device)
    return np.empty(counts.shape, counts.dtype if counts.dtype.kind == "f" else np.float32)


def _even(sinogram: np.ndarray, spread: float | None) -> str:
    """In place. Returns what the user must be told, if anything."""
    lit = np.isfinite(sinogram) & (sinogram > 0)
    lit, logs = (v[lit.any(1)] for v in (lit, np.log(np.where(lit, sinogram, 1))))
    if len(logs) < 2:
        return LEFT
    logs = np.where(lit, logs, logs.sum(0) / lit.sum(0).clip(1))
    works = _working(logs, lit)
    sound, lost = np.flatnonzero(works), np.flatnonzero(~works)
    negative = sinogram[:, sound] < -DARK_NOISE * np.exp(np.median(logs.max(1)))
    if len(sound) < max(2 * REACH + 2, len(works) / 3) or negative.mean() > 0.1:
        return LEFT
    # A wide margin with no light is padding, and stays.
    first = sound[0] if sound[0] > REACH else 0
    end = sound[-1] + 1 if len(works) - sound[-1] > REACH + 1 else len(works)
    lost = lost[(first <= lost) & (lost < end)]

    views = np.stack([v.mean(0) for v in np.array_split(logs, min(VIEWS, len(logs)))])
    views[:, lost] = _between(views, lost, sound)[0]
    sinogram[:, first:end] /= np.exp(log_gains(views[:, first:end], spread))
    line, ends, widths = _between(sinogram, lost, sound)
    low, high = np.sort(ends, 0)
    shadow = low.clip(np.exp(logs[lit].min())) < SHADOW * high  # a 0 may as well be 1 count
    sinogram[:, lost] = np.where(shadow, np.fmin(np.fmax(sinogram[:, lost], low), high), line)
    return BRIDGED * bool((widths > NEARBY).any())


def _working(logs: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """The columns that follow the light, as those beside them do."""
    changes = abs(np.diff(logs, axis=0))
    own = np.stack([lit.mean(0), changes.max(0) > TINY, np.median(changes, 0)])
    usual = ndimage.median_filter(own, (1, NEARBY), mode="mirror")
    flickers = (own[2] > FLICKER * usual[2]) & (usual[2] > TINY)
    stuck = ndimage.binary_fill_holes(own[1]) & (own[1] < usual[1])  # a still margin may be air
    return (own[0] > usual[0] * 0.75) & ~stuck & ~flickers


def _between(rows: np.ndarray, lost: np.ndarray, sound: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each lost column, a line across its gap, the ends of that, and the gap's width."""
    after = sound.searchsorted(lost)
    left, right = sound[(after - 1).clip(0)], sound[after.clip(max=len(sound) - 1)]
    share = (lost - left) / (right - left).clip(1)
    ends = np.stack([rows[:, left], rows[:, right]])
    return ends[0] + share * (ends[1] - ends[0]), ends, right - left - 1
