"""A stored page as a stitched mosaic, a tile at a time to need little memory."""

import dataclasses

import numpy as np
import torch

from torchbh.files import reduction
from torchbh.files.correction import Light
from torchbh.files.page import Array, Page, Refusal
from torchbh.vision import mosaic
from torchbh.vision.image import ShadingCorrection
from torchbh.vision.survey import Survey, check_counted

_MOST_TILES = 64  # along a side, for a note. A finer grid is a screen's, a weave's or JPEG's.


@torch.inference_mode()
def grid_of(page: Page, dark: Array | float, pitch: mosaic.Pitch | None) -> mosaic.Grid:
    """As the page is stored. `pitch` is as it is shown."""
    if pitch is not None and page.orientation >= 5:
        pitch = pitch[::-1]
    try:
        return mosaic.checked_grid(*_lines(page, dark), pitch)
    except ValueError as error:
        raise Refusal(str(error)) from error


@torch.inference_mode()
def estimate(
    layer: ShadingCorrection, page: Page, mask: Array | None, dark: Array | float, grid: mosaic.Grid
) -> Light:
    survey, stored = Survey(layer), None if mask is None else reduction.stored_mask(page, mask)
    for rows, columns, padding in grid.tiles(*page.pixels.shape[:2]):
        tile = dataclasses.replace(page, pixels=page.pixels[rows, columns], orientation=1)
        own_mask = None if stored is None else stored[rows, columns]
        own_dark = dark[rows, columns] if isinstance(dark, np.ndarray) else dark
        view = reduction.view(tile, own_mask, own_dark, per_channel=True, side=layer.side)
        survey.add(mosaic.made_whole(view, tile.pixels.shape[:2], padding))
    check_counted(survey)
    return Light(mosaic.TiledField(survey.log_field(), grid, 1 / (layer.max_gain or np.inf)), dark)


@torch.inference_mode()
def striking_pitch(page: Page, dark: Array | float) -> mosaic.Pitch | None:
    """That of a grid that spoils the page, as it is shown."""
    rows, columns = _lines(page, dark, thinning=4)
    grid, size = mosaic.find_grid(rows, columns, most=_MOST_TILES), page.pixels.shape[:2]
    if grid is None:
        return None
    brightness = reduction.view(page, None, dark, per_channel=False, side=1024).brightness[0]
    if not mosaic.is_striking(grid, brightness, *size):
        return None
    return grid.pitch[::-1] if page.orientation >= 5 else grid.pitch


def _lines(page: Page, dark: Array | float, thinning: int = 1) -> tuple[Array, Array]:
    """Only large pages are thinned further."""
    down, across = (v * (thinning if v > 2 else 1) for v in mosaic.strides(*page.pixels.shape[:2]))
    rows, columns = (
        np.einsum("hwc->hw", dataclasses.replace(page, pixels=part).light().astype("f"))
        for part in (page.pixels[::down], page.pixels[:, ::across])
    )
    return rows / page.lights - np.mean(dark), columns / page.lights - np.mean(dark)
