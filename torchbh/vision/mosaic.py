"""A stitched mosaic: find its grid, and repeat one tile's field over it.

Along an axis, the mean brightness and the mean size of its steps both repeat with the tiles. Their
spectra then have a line at each multiple of one frequency, which stands out from its neighbours.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor
from torch.nn import functional as F

from torchbh.vision.field import View, series

Values = NDArray[np.float64]
Pitch = tuple[float, float]

LINES = 512  # rows or columns that are looked at
LEAST_PITCH, LEAST_TILES = 20, 2.5
HARMONICS = (2, 4, 8, 16, 32, 64)
LIKELY, CERTAIN = 9.0, 10.0  # scores, as standard deviations of a picture with no grid
SEAM = 4.5  # likewise, of a step that shows where a tile ends
STRONG = 0.06  # the standard deviation of the log of a field that is worth a word
ALIKE = 0.15  # the least correlation with that field, in three tiles of four


class Grid(NamedTuple):
    """Where the tiles begin and end. The outer ones may reach beyond the picture."""

    down: list[int]
    across: list[int]
    score: float

    @property
    def pitch(self) -> Pitch:
        down, across = ((v[-1] - v[0]) / (len(v) - 1) for v in self[:2])
        return down, across

    def tiles(self, height: int, width: int) -> Iterator[tuple[slice, slice, list[int]]]:
        """Each one's rows and columns, and the padding that would make it whole."""
        for (top, bottom), (left, right) in itertools.product(
            itertools.pairwise(self.down), itertools.pairwise(self.across)
        ):
            padding = [max(0, v) for v in (-left, right - width, -top, bottom - height)]
            yield slice(max(0, top), bottom), slice(max(0, left), right), padding


class TiledField(NamedTuple):
    """The `SmoothField` of one tile, on each."""

    grid: Tensor
    tiles: Grid
    least: float = 0.0

    def at(self, height: int, width: int) -> Tensor:
        down, across = self.factors(height, width)
        return (down @ across).exp().clamp(min=self.least)

    def factors(self, height: int, width: int) -> tuple[Tensor, Tensor]:
        def repeated(edges: list[int], size: int) -> Tensor:
            each = {int(n): series(int(n), self.grid.shape[-1], self.grid) for n in np.diff(edges)}
            return torch.cat([each[int(n)] for n in np.diff(edges)])[-edges[0] :][:size]

        return repeated(self.tiles.down, height) @ self.grid, repeated(self.tiles.across, width).T


def made_whole(view: View, shape: tuple[int, ...], padding: list[int]) -> View:
    """The view of a part of a tile, which had this shape, in its place in the tile."""
    sizes = [view.lit.shape[axis] / shape[axis] for axis in (-1, -1, -2, -2)]
    padding = [round(v * size) for v, size in zip(padding, sizes, strict=True)]
    return View(F.pad(view.lit, padding), F.pad(view.coverage, padding), view.unit)


def strides(height: int, width: int) -> tuple[int, int]:
    """That pick the rows and the columns for `find_grid`."""
    return -(-height // LINES), -(-width // LINES)


def find_grid(rows: Values, columns: Values, pitch: Pitch | None = None) -> Grid:
    """From some whole rows (n, W) and columns (H, n) of the brightness above the dark level."""
    (down, one), (across, other) = (
        _axis(lines, known)
        for lines, known in zip((columns.T, rows), pitch or (None, None), strict=True)
    )
    return Grid(down, across, min(2 * min(one, other), (one + other) / 2))


def checked_grid(rows: Values, columns: Values, pitch: Pitch | None) -> Grid:
    size = len(columns), rows.shape[1]
    if pitch is not None and not (min(pitch) >= 4 and all(np.less_equal(pitch, size))):
        raise ValueError(
            f"tiles of {pitch[0]:g} x {pitch[1]:g} do not suit {size[0]} x {size[1]} pixels"
        )
    grid = find_grid(rows, columns, pitch)
    if pitch is None and grid.score < LIKELY:
        raise ValueError("no grid of tiles was found; if there is one, give its pitch")
    return grid


def is_striking(grid: Grid, brightness: Tensor, height: int, width: int) -> bool:
    """Whether the tiles of a small view (h, w) share a strong smooth field, and not their scene."""
    (h, w), parts = brightness.shape, []
    log = (brightness + 0.02 * brightness.mean() + 1e-20).log()
    for rows, columns, padding in grid.tiles(height, width):
        top, left = rows.start * h // height, columns.start * w // width
        part = log[top : -(-rows.stop * h // height), left : -(-columns.stop * w // width)]
        if not any(padding):
            parts.append(F.adaptive_avg_pool2d(part[None] - part.mean(), 12)[0])
    if len(parts) < 6:
        return False
    tiles, onto = torch.stack(parts), series(12, 5, log) @ series(5, 12, log)
    smooth = onto @ tiles @ onto.T
    shared = (tiles - smooth).mean(0).square().mean() / (tiles - smooth).square().mean()
    field = smooth.median(0).values
    alike = F.cosine_similarity(smooth.flatten(1), field.flatten()[None]).quantile(0.25) > ALIKE
    own_scenes = shared < 0.5 or field.std() > 2 * (tiles - smooth).mean(0).std()
    return bool(field.std() > STRONG and alike and own_scenes)


def _axis(lines: Values, pitch: float | None) -> tuple[list[int], float]:
    """The edges of the tiles along these lines, and the score of their pitch."""
    length, lines = lines.shape[1], np.nan_to_num(lines, posinf=0, neginf=0).clip(0)
    if length < (LEAST_TILES * LEAST_PITCH if pitch is None else 8) or not lines.any():
        return [0, length], 0.0
    steps = np.diff(np.log(lines + 0.02 * lines.mean()), axis=1)
    slope, jumps = steps.mean(0), np.minimum(abs(steps), 8 * abs(steps).mean()).mean(0)
    found, score, play = (pitch, math.inf, 0.0) if pitch else _pitch(slope, jumps)
    return _edges(slope, jumps, found, play), score


def _pitch(*profiles: Values) -> tuple[float, float, float]:
    """The pitch whose harmonics stand out most, their score, and how far off the pitch may be."""
    length, fine = len(profiles[0]), 8
    powers = []
    for profile in profiles:
        power = abs(np.fft.rfft(profile - profile.mean(), fine * length)) ** 2
        around = ndimage.percentile_filter(power[:: fine // 2], 40, 61, mode="mirror")
        floor = np.interp(np.arange(len(power)), np.arange(len(around)) * (fine // 2), around)
        # One line alone is a ripple, and no grid, so large values count less.
        powers.append(2.5 * np.log1p(power / (2 * floor + 1e-30)) - 1.5)
    best = (0.0, length / LEAST_TILES, 1)
    for count in HARMONICS:
        cycles = np.arange(LEAST_TILES, length / max(LEAST_PITCH, 2 * count), 1 / (4 * count))
        places = np.rint(fine * cycles[:, None] * np.arange(1, count + 1)).astype(int)
        one, other = (power[places].sum(1) / count**0.5 for power in powers)
        scores = np.maximum((one + other) / 2**0.5, np.maximum(one, other))
        if len(scores):
            best = max(best, (float(scores.max()), length / cycles[scores.argmax()], count))
    return best[1], best[0], best[1] ** 2 / length / min(best[2], 8)


def _edges(slope: Values, jumps: Values, pitch: float, play: float) -> list[int]:
    """On the seams if they show. Otherwise the tiles meet where it is darkest."""
    length = len(slope) + 1
    sudden = [v - ndimage.median_filter(v, 7, mode="mirror") for v in (slope, jumps)]
    spikes = [np.r_[0, v / (1.5 * np.median(abs(v)) + 1e-12)].clip(-12, 12) for v in sudden]
    best = (0.0, pitch, 0.0)
    reach = int(min(play * length / pitch, 100))
    near = pitch + np.arange(-3 * reach - 3, 3 * reach + 4) * pitch / length / 3 * (play > 0)
    for tried in dict.fromkeys(
        [round(pitch)] * bool(abs(round(pitch) - pitch) < play) + list(near)
    ):
        origins = np.arange(0, tried, 1 if tried == round(tried) else 0.5)
        seams = np.floor(origins[:, None] + tried * np.arange(length // tried + 1) + 0.5).astype(
            int
        )
        inside = (seams > 2) & (seams < length - 2)
        step, jump = ((v[seams * inside]).sum(1) / inside.sum(1).clip(1) ** 0.5 for v in spikes)
        evidence = np.hypot(step, jump.clip(0)) * (1.05 if tried == round(tried) else 1)
        if evidence.max() > best[0]:
            best = (evidence.max(), tried, origins[evidence.argmax()])
    evidence, seen, origin = best
    if evidence > SEAM:
        pitch = seen
    else:
        wave = (slope.cumsum() - slope.cumsum().mean()) @ np.exp(
            2j * np.pi * np.arange(1.5, length) / pitch
        )
        origin = 0.0 if length % pitch == 0 else (np.angle(-wave) / (2 * np.pi) * pitch) % pitch
    edges = np.floor(origin + pitch * np.arange(-1, length / pitch + 1) + 0.5).astype(int)
    return edges[np.flatnonzero(edges <= 0)[-1] : np.flatnonzero(edges >= length)[0] + 1].tolist()
