"""A stored page as a stitched mosaic, a tile at a time to need little memory."""

import dataclasses

import numpy as np
import torch

from torchbh.files import reduction
from torchbh.files.estimation import Light
from torchbh.files.frame import Array, Frame, Refusal
from torchbh.vision import mosaic
from torchbh.vision.image import ShadingCorrection
from torchbh.vision.survey import Survey, check_counted

_MOST_TILES = 64  # along a side, for a note. A finer grid is a screen's, a weave's or JPEG's.


@torch.inference_mode()
def grid_of(frame: Frame, dark: Array | float, pitch: mosaic.Pitch | None) -> mosaic.Grid:
    """As the page is stored. `pitch` is as it is shown."""
    if pitch is not None and frame.orientation >= 5:
        pitch = pitch[::-1]
    try:
        return mosaic.checked_grid(*_lines(frame, dark), pitch)
    except ValueError as error:
        raise Refusal(str(error)) from error


@torch.inference_mode()
def estimate(
    layer: ShadingCorrection,
    frame: Frame,
    mask: Array | None,
    dark: Array | float,
    grid: mosaic.Grid,
) -> Light:
    survey, stored = Survey(layer), None if mask is None else reduction.stored_mask(frame, mask)
    for rows, columns, padding in grid.tiles(*frame.pixels.shape[:2]):
        tile = dataclasses.replace(frame, pixels=frame.pixels[rows, columns], orientation=1)
        own_mask = None if stored is None else stored[rows, columns]
        own_dark = dark[rows, columns] if isinstance(dark, np.ndarray) else dark
        view = reduction.view(tile, own_mask, own_dark, per_channel=True, side=layer.side)
        survey.add(mosaic.made_whole(view, tile.pixels.shape[:2], padding))
    check_counted(survey)
    return Light(mosaic.TiledField(survey.log_field(), grid, 1 / (layer.max_gain or np.inf)), dark)


@torch.inference_mode()
def striking_pitch(frame: Frame, dark: Array | float) -> mosaic.Pitch | None:
    """That of a grid that spoils the page, as it is shown."""
    rows, columns = _lines(frame, dark, thinning=4)
    grid, size = mosaic.find_grid(rows, columns, most=_MOST_TILES), frame.pixels.shape[:2]
    if grid is None:
        return None
    brightness = reduction.view(frame, None, dark, per_channel=False, side=1024).brightness[0]
    if not mosaic.is_striking(grid, brightness, *size):
        return None
    return grid.pitch[::-1] if frame.orientation >= 5 else grid.pitch


def _lines(frame: Frame, dark: Array | float, thinning: int = 1) -> tuple[Array, Array]:
    """Only large pages are thinned further."""
    down, across = (v * (thinning if v > 2 else 1) for v in mosaic.strides(*frame.pixels.shape[:2]))
    rows, columns = (
        np.einsum("hwc->hw", dataclasses.replace(frame, pixels=part).light().astype("f"))
        for part in (frame.pixels[::down], frame.pixels[:, ::across])
    )
    return rows / frame.lights - np.mean(dark), columns / frame.lights - np.mean(dark)
