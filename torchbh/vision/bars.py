"""Letterbox bars: lines of one colour at a picture's edge, which end in a step."""

import torch
from torch import Tensor

SAMPLES = 32  # along each line
NOISE = 0.02  # of the picture's mean, by which a codec may disturb a bar
# Where a bar ends: this many lines further in, most pixels differ from it by this share. The
# second looks past the ringing in a codec's block.
STEPS = {0: 0.05, 16: 0.2}


def inside_bars(images: Tensor, lightest: float) -> tuple[Tensor, Tensor]:
    """Of (..., C, H, W): True for the rows (..., H) and the columns (..., W) that lie in no bar.
    No bar is lighter than `lightest`."""
    down, across = (max(1, n // SAMPLES) for n in images.shape[-2:])
    rows, columns = images[..., ::across].float(), images[..., ::down, :].float().mT
    noise = NOISE * rows[..., ::down, :].nanmean((-3, -2, -1), True).abs()
    varied = [
        _strays(v, v[..., :1], noise) for v in (rows[..., ::down, :], columns[..., ::across, :])
    ]

    def inside(lines: Tensor, telling: Tensor) -> Tensor:
        from_both_ends = torch.stack([lines, lines.flip(-2)])
        first, last = _in_first_bar(from_both_ends, telling, noise, lightest)
        return ~(first | last.flip(-1))

    return inside(rows, varied[1]), inside(columns, varied[0])


def _in_first_bar(lines: Tensor, telling: Tensor, noise: Tensor, lightest: float) -> Tensor:
    """(..., C, n, samples) -> (..., n). The `telling` samples lie in no bar of the other axis."""
    colour = lines[..., :1, :1]
    in_bar = _strays(lines, colour, noise).cumsum(-1) == 0
    depth, ends = in_bar.sum(-1, keepdim=True), []
    for further, share in STEPS.items():
        place = (depth + further).clamp(max=lines.shape[-2] - 1)
        line = lines.take_along_dim(place[..., None, None], -2)
        least = noise + share * line.abs().maximum(colour.abs())
        differs = ((line - colour).abs() > least).any(-3)[..., 0, :]
        ends.append(2 * (differs & telling).sum(-1, True) > telling.sum(-1, True))
    return in_bar & (ends[0] | ends[1]) & (depth > 1) & (colour[..., 0].amax(-2) <= lightest)


def _strays(lines: Tensor, colour: Tensor, noise: Tensor) -> Tensor:
    """Whether each line does from that colour."""
    return ~((lines - colour).abs().amax(-3).amax(-1) <= noise[..., 0, 0])
