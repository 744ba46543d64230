"""From a stored page to the view that an estimate needs, a band at a time to need little memory."""

import itertools
from typing import Any

import numpy as np
import torch
from torch.nn import functional as F

from torchbh.files.frame import Array, Frame, Refusal, as_stored
from torchbh.vision.field import View

SIDE = 512  # larger pages are averaged down to this


def view(
    frame: Frame, mask: Array | None, dark: Array | float, *, per_channel: bool, side: int = SIDE
) -> View:
    """(channels, h, w), as the page is stored. `mask` is upright; a dark frame is (H, W, C)."""
    height, width = frame.pixels.shape[:2]
    size = min(height, side), min(width, side)
    mask = None if mask is None else stored_mask(frame, mask)

    whole = not frame.extras and mask is None and frame.key is None and frame.nodata is None
    photograph = frame.model == "rgb" and frame.pixels.dtype == np.uint8
    if whole and photograph and frame.pixels.flags.writeable and not np.ndim(dark):
        colours = torch.from_numpy(frame.pixels)[None].movedim(-1, 1)  # for a vectorised kernel
        lit = F.interpolate(colours, size, mode="bilinear", antialias=True)[0].float()
        lit = (lit if per_channel else (lit[:1] + lit[1:2] + lit[2:]) / 3) - float(dark)
        coverage = torch.ones_like(lit)
    else:
        lit, coverage = (
            F.adaptive_avg_pool1d(torch.from_numpy(bands), size[1])
            for bands in _bands(frame, mask, dark, size[0], per_channel)
        )
    lit, coverage, unit = View.scaled(lit.clamp_(min=0), coverage.expand_as(lit))
    return View(lit.float(), coverage.float(), unit)


def stored_mask(frame: Frame, mask: Array) -> Array:
    (height, width), stored = frame.pixels.shape[:2], as_stored(mask, frame.orientation)
    if stored.shape != (height, width):
        shown = (width, height) if frame.orientation < 5 else (height, width)
        raise Refusal(
            f"the mask is {mask.shape[1]} x {mask.shape[0]}, "
            f"but the picture is {shown[0]} x {shown[1]}"
        )
    return stored


def _bands(
    frame: Frame, mask: Array | None, dark: Array | float, count: int, per_channel: bool
) -> tuple[Array, Array]:
    """The means of the counted light and of what counts, over bands of rows: (., count, W)."""
    height, width = frame.pixels.shape[:2]
    dtype = np.result_type(frame.pixels.dtype, np.float32)
    channels = frame.lights
    mixing = np.eye(channels) if per_channel else np.full((channels, 1), 1 / channels)
    lit, coverage = (
        np.empty((mixing.shape[1], count, width), dtype),
        np.ones((1, count, width), dtype),
    )
    edges = np.linspace(0, height, count + 1).round().astype(int)
    for band, (top, bottom) in enumerate(itertools.pairwise(edges)):
        rows = slice(top, bottom)
        light = (
            frame.light(rows) - dark[rows] if isinstance(dark, np.ndarray) else frame.light(rows)
        )
        tests: list[Any] = [frame.visible(rows), None if mask is None else mask[rows]]
        tests.append(np.isfinite(light).all(-1) if light.dtype.kind == "f" else None)
        if tests := [test for test in tests if test is not None]:
            counted = np.logical_and.reduce(tests)
            light, coverage[0, band] = np.where(counted[..., None], light, 0), counted.mean(0)
        lit[:, band] = (np.add.reduce(light, 0, dtype) @ (mixing / (bottom - top)).astype(dtype)).T
    if not isinstance(dark, np.ndarray) and dark:
        lit -= dark * coverage
    return lit, coverage
