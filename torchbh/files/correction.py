"""Apply a `ShadingCorrection` to a stored page, a strip at a time to need little memory."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torchbh.files.page import Array, Page, as_stored, upright
from torchbh.shading.layer import ShadingCorrection, mean_keeping_gain, series

_REDUCED_SIDE = 512  # larger pages are averaged down to this before the layer sees them
_STRIP_VALUES = 2**18


class Field:
    """A page's lighting, held as a cosine series."""

    def __init__(self, grid: Tensor, height: int, width: int) -> None:
        self._down, self._across = series(grid, height, width)

    def __getitem__(self, rows: slice | Tensor) -> Tensor:
        return (self._down[rows] @ self._across).exp_()

    def strips(self, channels: int) -> Iterator[tuple[slice, Tensor]]:
        """Some rows at a time, repeated for each channel: broadcasting over 3 is far slower."""
        height, width = len(self._down), self._across.shape[1]
        step = max(1, _STRIP_VALUES // (width * channels))
        done = 0
        if 8 <= step <= height / 64:  # across so thin a strip, a cubic is as good as exact
            nodes = torch.tensor([0, step // 4, step - 1 - step // 4, step - 1])
            powers = torch.linalg.vander(torch.linspace(-1, 1, step, dtype=torch.float64), N=4)
            cubic = (powers @ powers[nodes].inverse()).to(self._down)
            for tops in torch.arange(0, height - step + 1, step).split(16):
                for known in torch.stack([self[tops[:, None] + nodes]] * channels, -1):
                    yield slice(done, done + step), (cubic @ known.flatten(1)).view(step, width, -1)
                    done += step
        for rows in (slice(top, top + step) for top in range(done, height, step)):
            yield rows, torch.stack([self[rows]] * channels, -1)


@torch.inference_mode()
def estimate(layer: ShadingCorrection, page: Page, mask: Array | None, offset: float) -> Field:
    """The field that `layer.field` finds for the page when upright. `mask` is upright too."""
    (height, width), device = page.pixels.shape[:2], next(layer.buffers()).device
    if mask is not None:
        shown = upright(page.pixels, page.orientation).shape[:2]
        if mask.shape != shown:
            sizes = [f"{shape[1]} x {shape[0]}" for shape in (mask.shape, shown)]
            raise ValueError(f"the mask is {sizes[0]}, but the picture is {sizes[1]}")
        mask = as_stored(mask, page.orientation)

    reduced = upright(_reduce(page, mask, offset), page.orientation)
    grey, counted = torch.from_numpy(reduced.copy()).to(device).movedim(-1, 0)[:, None, None]
    grey = (grey / grey.max().clamp(min=1e-300 if grey.itemsize == 8 else 1e-37)).float()
    grid = layer._log_field(grey, counted.float())
    grid = grid + mean_keeping_gain(grey, Field(grid[0], *grey.shape[-2:])[:]).log()[0]
    grid = torch.from_numpy(as_stored(grid[0].cpu().numpy(), page.orientation).copy())
    return Field(grid.to(device), height, width)


def _reduce(page: Page, mask: Array | None, offset: float) -> Array:
    """The means of the counted brightness and of what counts, over blocks: (h, w, 2)."""
    height, width = page.pixels.shape[:2]
    size = min(height, _REDUCED_SIDE), min(width, _REDUCED_SIDE)
    plain = page.model == "rgb" and not page.extras and page.key is None and mask is None
    if plain and page.pixels.dtype == np.uint8 and page.pixels.flags.writeable:
        # The common case, a photograph, has a vectorised kernel.
        colours = torch.from_numpy(page.pixels)[None].movedim(-1, 1)
        small = F.interpolate(colours, size, mode="bilinear", antialias=True)[0].float()
        grey = ((small[0] + small[1] + small[2]) / 3 - offset).clamp_(min=0)
        return torch.stack([grey, torch.ones_like(grey)], -1).numpy()

    edges = np.linspace(0, height, size[0] + 1).round().astype(int)
    dtype = np.result_type(page.pixels.dtype, np.float32)
    bands = np.ones((2, len(edges) - 1, width), dtype)
    for band, (top, bottom) in enumerate(itertools.pairwise(edges)):
        rows = slice(top, bottom)
        light = page.light(rows)
        weights = np.full(light.shape[-1], 1 / light.shape[-1], dtype)
        tests: list[Any] = [page.visible(rows), None if mask is None else mask[rows]]
        tests.append(np.isfinite(light).all(-1) if light.dtype.kind == "f" else None)
        if tests := [test for test in tests if test is not None]:
            counted = np.logical_and.reduce(tests)
            light, bands[1, band] = np.where(counted[..., None], light, 0), counted.mean(0)
        bands[0, band] = np.add.reduce(light, 0, dtype) @ (weights / (bottom - top))
    if offset:
        bands[0] -= offset * bands[1]
    blocks = F.adaptive_avg_pool1d(torch.from_numpy(bands), size[1])
    return blocks.clamp_(min=0).movedim(0, -1).numpy()


@torch.inference_mode()
def divide(page: Page, field: Field, offset: float, *, as_float: bool) -> tuple[Page, float]:
    """The corrected page, and the share of its values that were clipped."""
    if page.pixels.dtype.kind == "b":  # black and white has no shades to correct
        return page, 0.0
    working = np.result_type(page.pixels.dtype, np.float32)
    result = dataclasses.replace(page, pixels=np.empty_like(page.pixels))
    if as_float and page.pixels.dtype.kind != "f":
        if page.model not in ("grey", "rgb") or page.key is not None:
            raise ValueError("float output needs a grey or RGB picture without a colour key")
        result = dataclasses.replace(page, pixels=np.empty(page.pixels.shape, working))
        result.bits, result.indexed = None, False
    low, high = result.limits
    result.pixels[..., page.colours :] = page.pixels[..., page.colours :]

    clipped, may_sink = 0, low < 0 or offset != 0 or page.model not in ("grey", "rgb")
    for rows, lighting in field.strips(page.colours):
        values = torch.from_numpy(page.pixels[rows, :, : page.colours].astype(working))
        values = _divide(values.to(lighting.device), lighting, page, offset)
        if result.pixels.dtype.kind != "f":
            values.round_()
        found = values.cpu().numpy()
        if result.pixels.dtype != working and (
            found.max() > high or (may_sink and found.min() < low)
        ):
            # A value that was saturated already has nothing more to lose.
            beyond = np.flatnonzero((found > high) | (found < low))
            before = page.pixels[rows, :, : page.colours].reshape(-1)[beyond]
            clipped += int(((before > low) & (before < high)).sum())
            found.clip(low, min(high, 2**62), out=found)  # 2^63 - 1 would round up, and wrap
        result.pixels[rows, :, : page.colours] = found
        if page.key is not None:
            _keep_transparency(page, result, rows)
    return result, clipped / page.pixels[..., : page.colours].size


def _divide(values: Tensor, field: Tensor, page: Page, offset: float) -> Tensor:
    if page.model == "cmyk":
        # The light is (1 - C)(1 - K): the black ink gives what it can, the colours the rest.
        paper = page.white - values
        wanted = paper[..., 3] / field[..., 3]
        paper[..., 3] = wanted.clamp(max=page.white)
        paper[..., :3] *= (wanted / page.white).clamp(min=1)[..., None]
        return page.white - paper
    black = page.white - offset if page.model == "inverted" else offset
    return values.sub_(black).div_(field).add_(black) if black else values.div_(field)


def _keep_transparency(page: Page, result: Page, rows: slice) -> None:
    """Exactly the pixels that had the key colour must have it afterwards."""
    was, now = page.visible(rows), result.visible(rows)
    assert was is not None and now is not None
    result.pixels[rows][~now & was] ^= 1
    result.pixels[rows][~was] = page.key


@torch.inference_mode()
def field_page(page: Page, field: Field) -> Page:
    """The field as a float32 picture, stored as the page is."""
    pixels = field[:].cpu().numpy()[..., None]
    return Page(pixels, "grey", orientation=page.orientation, dpi=page.dpi)
