"""What a result shows about the options: the notes that name a flag which would serve better."""

from collections.abc import Iterator

import numpy as np
import torch

from torchbh.files import estimation, mosaics
from torchbh.files.estimation import Light
from torchbh.files.frame import Frame
from torchbh.jobs.inputs import Inputs
from torchbh.vision.field import SmoothField
from torchbh.vision.page import PageField

UNEVEN = 0.05  # the standard deviation of the log of paper that `--white` has left uneven
LIT = 0.2  # of its pixels above half of white spare a picture the slower test for darkness
MUCH_WHITE, DIMMED = 0.005, 1.1  # a share of clipped white, and a field on it, that catch the eye


def notes(inputs: Inputs, frame: Frame, light: Light) -> Iterator[str]:
    """For a frame to which the image layer gave this light."""
    if inputs.options.white:
        if _unevenness(inputs, frame, light) > UNEVEN:
            yield "the paper is still uneven; --page removes shadows"
        return
    if pitch := mosaics.striking_pitch(frame, light.dark):
        size = "x".join(f"{round(v, 1):g}" for v in pitch)
        yield f"it looks stitched from tiles of {size}, whose pattern stays; add --tiles auto"
    if not inputs.options.exposure and _is_dark_photograph(inputs, frame, light):
        yield "it is very dark, and keeps its mean brightness; --exposure brings it up"
    if grey := _dimmed(frame, light):
        yield f"its clipped white goes down to {grey:.0f}; --only-brighten keeps it white"


def _is_dark_photograph(inputs: Inputs, frame: Frame, light: Light) -> bool:
    """An instrument's grey, which is deep or in a TIFF, is often dark by nature."""
    photograph = frame.model == "rgb" or (frame.pixels.dtype == np.uint8 and frame.format != "tiff")
    if not photograph or (frame.pixels[frame.sample()][..., 0] > frame.white / 2).mean() > LIT:
        return False
    return estimation.is_very_dark(frame, inputs.mask(), light.dark)


@torch.inference_mode()
def _unevenness(inputs: Inputs, frame: Frame, light: Light) -> float:
    """The standard deviation of the log of paper, once it is divided by a smooth light."""
    paper = estimation.estimate(inputs.page_layer, frame, inputs.mask(), light.dark, side=256).field
    assert isinstance(paper, PageField) and isinstance(light.field, SmoothField)
    return float((paper.low / light.field.at(*paper.low.shape[-2:])).log().mean(0).std())


@torch.inference_mode()
def _dimmed(frame: Frame, light: Light) -> float | None:
    """The grey that a photograph's clipped white becomes, if that would be noticed."""
    assert isinstance(light.field, SmoothField)
    if frame.model != "rgb" or frame.pixels.dtype.kind != "u":
        return None
    sample = frame.pixels[frame.sample()][..., : frame.colours]
    white = sample.min(-1) >= frame.limits[1]
    if white.mean() < MUCH_WHITE:
        return None
    field = float(np.median(light.field.at(*white.shape).mean(0).cpu().numpy()[white]))
    return frame.limits[1] / field if field > DIMMED else None
