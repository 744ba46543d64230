"""A stitched mosaic: find its grid, and repeat one tile's field over it.

Along an axis, the typical slope of the brightness repeats with the tiles. A pitch is scored by how
well each tile's slope predicts that of the others. Half the true pitch explains much less, and a
multiple of it no more.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor
from torch.nn import functional as F

from torchbh.vision.field import View, series

Values = NDArray[np.float64]
Pitch = tuple[float, float]

LINES = 512  # rows or columns that are looked at
LEAST_PITCH, LEAST_TILES = 20, 2.5
PLAIN = 7  # pixels along a line, over which the scene is judged to be plain or busy
BLUR = 1.5  # pixels: enough to hide JPEG's blocks, and seams that fall between pixels
SIGNIFICANT = 4.0  # standard errors, which a picture with no grid stays under along some axis
CLEARLY = 0.7  # any other pitch explains less than this share of what the true one does
DRIFT = 0.2  # of a tile, over the picture: a pitch that is off by this must explain less
FAINTEST = 0.003  # the standard deviation of the log of a pattern that is light, and not coding
SEAM = 4.5  # standard deviations of a step that shows where a tile ends
STRONG = 0.06  # the standard deviation of the log of a field that is worth a word
ALIKE = 0.15  # the least correlation with that field, in three tiles of four
FEWEST_WHOLE = 6  # tiles, to tell their field from their scenes
SKETCH, ATOMS = 12, 5  # along a tile's side: its samples, and the cosines that count as smooth
BLACK = 0.02  # of the mean brightness, added before a logarithm
SHORTEST = 7  # pixels: along a shorter line no seam can be told
STEEPEST, HIGHEST = 4, 8  # no slope counts for more upper quartiles, and no jump for more means
UNEXPLAINED = 0.05  # the least share of the variance that is taken for chance
SPREAD, SPIKE = 1.5, 12  # a standard deviation in median sizes, and the most that a step counts for
MOST_PLAY = 100  # pixels over the picture, within which the seams refine a pitch
WHOLE = 1.05  # the favour that a pitch of whole pixels gets


class Grid(NamedTuple):
    """Where the tiles begin and end. The outer ones may reach beyond the picture."""

    down: list[int]
    across: list[int]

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


def find_grid(
    rows: Values, columns: Values, pitch: Pitch | None = None, most: float = math.inf
) -> Grid | None:
    """From some whole rows (n, W) and columns (H, n) of the brightness above the dark level, with
    at most so many tiles along a side. None if no pitch is given, and none is clearly the best."""
    one, other = pitch or (None, None)
    down = _axis(columns.T, one, most)
    across = down and _axis(rows, other, most)
    return Grid(down, across) if down and across else None


def checked_grid(rows: Values, columns: Values, pitch: Pitch | None) -> Grid:
    size = len(columns), rows.shape[1]
    if pitch is not None and not (min(pitch) >= 4 and all(np.less_equal(pitch, size))):
        raise ValueError(
            f"tiles of {pitch[0]:g} x {pitch[1]:g} do not suit {size[0]} x {size[1]} pixels"
        )
    grid = find_grid(rows, columns, pitch)
    if grid is None:
        raise ValueError("no grid of tiles stands out clearly; if there is one, give its pitch")
    return grid


def is_striking(grid: Grid, brightness: Tensor, height: int, width: int) -> bool:
    """Whether the tiles of a small view (h, w) share a strong smooth field, and not their scene."""
    (h, w), parts = brightness.shape, []
    log = (brightness + BLACK * brightness.mean() + 1e-20).log()
    for rows, columns, padding in grid.tiles(height, width):
        top, left = rows.start * h // height, columns.start * w // width
        part = log[top : -(-rows.stop * h // height), left : -(-columns.stop * w // width)]
        if not any(padding):
            parts.append(F.adaptive_avg_pool2d(part[None] - part.mean(), SKETCH)[0])
    if len(parts) < FEWEST_WHOLE:
        return False
    tiles, onto = torch.stack(parts), series(SKETCH, ATOMS, log) @ series(ATOMS, SKETCH, log)
    smooth = onto @ tiles @ onto.T
    shared = (tiles - smooth).mean(0).square().mean() / (tiles - smooth).square().mean()
    field = smooth.median(0).values
    alike = F.cosine_similarity(smooth.flatten(1), field.flatten()[None]).quantile(0.25) > ALIKE
    own_scenes = shared < 0.5 or field.std() > 2 * (tiles - smooth).mean(0).std()
    return bool(field.std() > STRONG and alike and own_scenes)


def _axis(lines: Values, pitch: float | None, most: float) -> list[int] | None:
    """The edges of the tiles along these lines, unless their pitch is in doubt."""
    length, lines = lines.shape[1], np.nan_to_num(lines, posinf=0, neginf=0).clip(0)
    if length <= (LEAST_TILES * LEAST_PITCH + 2 if pitch is None else SHORTEST) or not lines.any():
        return [0, length] if pitch else None
    steps = np.diff(np.log(lines + BLACK * lines.mean()), axis=1)
    # The light tilts every line alike, and shows best where the scene is plain. Print is not.
    busy = ndimage.uniform_filter1d(abs(np.diff(steps, axis=1, append=steps[:, -1:])), PLAIN)
    weights = (busy > 1e-7) / (busy + np.median(busy[:, ::PLAIN]) / 2 + 1e-7) ** 2
    slope = (weights * steps).sum(0) / (weights.sum(0) + 1e-30)
    found = (pitch, 0.0) if pitch else _pitch(slope, most)
    if found is None:
        return None
    return _edges(slope, np.minimum(abs(steps), HIGHEST * abs(steps).mean()).mean(0), *found)


def _pitch(slope: Values, most: float) -> tuple[float, float] | None:
    """The pitch that is clearly the best, if one is, and how far off it may be."""
    length = len(slope) + 1
    greatest = np.log(min(most, length / LEAST_PITCH))
    tiles = np.exp(np.arange(np.log(LEAST_TILES), greatest, 1 / length))
    slope = ndimage.gaussian_filter1d(slope - np.median(slope), BLUR)
    reach = STEEPEST * np.quantile(abs(slope), 0.75) + 1e-12  # a horizon is to count as no more
    slope = slope.clip(-reach, reach)
    explained, chance = _explained(slope - slope.mean(), length / tiles)
    errors = chance * max(1 - explained.max(), UNEXPLAINED)

    best = (explained - 2 * errors).argmax()
    finer = _multiples(tiles, tiles[best]) & (explained > (1 + CLEARLY) / 2 * explained[best])
    best = np.where(abs(tiles - tiles[finer].max(initial=0)) < 0.5, explained, -1).argmax()
    share, error, count = explained[best], errors[best], tiles[best]
    # A mosaic that was not cropped holds whole tiles.
    doubt = share - 2 * error
    loss = share - np.interp(round(count), tiles, explained) if length % round(count) == 0 else 1
    whole = loss < SIGNIFICANT * error and abs(count - round(count)) < DRIFT
    count = round(count) if whole else count

    apart, coarser = abs(tiles - count), _multiples(count, tiles)
    finer = _multiples(tiles, count) & ~coarser
    level = slope.cumsum()
    depth = (level - ndimage.uniform_filter1d(level, round(length / count))).std()
    neighbours = (apart > DRIFT) & (apart < 0.5)
    certain = (
        share > SIGNIFICANT * error
        and depth * share**0.5 > FAINTEST
        and (explained[neighbours] < doubt).all()
        and (explained + errors * finer < CLEARLY * share)[~coarser].all()
        and (CLEARLY * (explained - errors) < share).all()
    )
    play = 0.0 if whole else DRIFT / 4 * length / count**2
    return (length / count, play) if certain else None


def _explained(slope: Values, pitches: Values) -> tuple[Values, Values]:
    """For falling pitches: the share of the variance that repeats with each, and its standard
    error if none does."""
    length = len(slope)
    products = np.fft.irfft(abs(np.fft.rfft(slope, 2 * length)) ** 2)[:length]
    products /= products[0] / length + 1e-30
    sums, pairs = np.zeros((2, len(pitches)))
    for times in range(1, math.ceil(length / pitches[-1])):
        lags = times * pitches[times * pitches < length]
        sums[-len(lags) :] += np.interp(lags, np.arange(length), products)
        pairs[-len(lags) :] += length - lags
    return sums / pairs, np.sqrt(2 * ((products[: LEAST_PITCH // 2] / length) ** 2).sum() / pairs)


def _multiples(many: Values | float, few: Values | float) -> NDArray[np.bool_]:
    """Whether one count of tiles is a multiple of the other, to within half a tile."""
    return abs(many - np.rint(np.divide(many, few)).clip(1) * few) < 0.5


def _edges(slope: Values, jumps: Values, pitch: float, play: float) -> list[int]:
    """On the seams if they show. Otherwise the tiles meet where it is darkest."""
    length = len(slope) + 1
    sudden = [v - _running_median(v) for v in (slope, jumps)]
    spikes = [
        np.r_[0, v / (SPREAD * np.median(abs(v)) + 1e-12)].clip(-SPIKE, SPIKE) for v in sudden
    ]
    best = (0.0, pitch, 0.0)
    reach = int(min(play * length / pitch, MOST_PLAY))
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
        evidence = np.hypot(step, jump.clip(0)) * (WHOLE if tried == round(tried) else 1)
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


def _running_median(values: Values, reach: int = 3) -> Values:
    """SciPy 1.15's `median_filter` corrupts memory on a short vector."""
    return np.median(sliding_window_view(np.pad(values, reach, "reflect"), 2 * reach + 1), axis=1)
