"""A field that holds still on video.

From frame to frame a layer's estimate moves for two reasons: the light has changed, or the scene
has. The picture itself tells them apart. A change of light shows in it just where the estimate
moved, and as far. So the held field follows only what the picture confirms.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbh.plumbing.devices import no_autocast
from torchbh.vision.field import Sight, SmoothField, check_images, divide, fitted_mask, ramp
from torchbh.vision.image import ShadingCorrection
from torchbh.vision.page import PageCorrection, PageField
from torchbh.vision.resampling import quantile, resize

SIDE = 64  # of the grid on which frames are compared
CONFIRMED = 0.4, 0.75  # shares of an estimate's move: less is the scene's doing, more the light's
CUT = 0.15, 0.3  # the median pixel's change, over the contrast: less is motion, more a new picture
FLAT = 0.05  # in the log, added to that contrast, so that noise on a blank wall is no cut
FLICKER = 0.25  # in the log: up to this, a step in the brightness of the whole is no cut
DRIFT = 0.03  # of its way to the estimate, which the field goes in any frame
BLACK = 0.05  # of the mean brightness, added before the logarithm
STILL = 1e-3  # a move of the log of the field that is too small to confirm
PATCHES = 12  # along a side, within which a page's light is judged: a shadow moves by itself
Layer = ShadingCorrection | PageCorrection


class Memory(NamedTuple):
    """Logarithms. Pictures are (..., 1, SIDE, SIDE), with NaN where nothing counted."""

    last: Tensor  # the frame before
    seen: Tensor  # the picture that the held field belongs to
    logs: list[Tensor]  # of that field

    def map(self, change: Callable[[Tensor], Tensor]) -> "Memory":
        return Memory(change(self.last), change(self.seen), [change(v) for v in self.logs])


class Steady(nn.Module):
    """A shading or page layer for the frames of a video, which come in order, a few at a time.

    The result is the same however they are grouped. The field holds still where the light does,
    and follows a change of light, or a cut, at once. What it remembers is in no `state_dict`, and
    gradients do not reach back into an earlier call.

    Args:
        layer: A `ShadingCorrection` or a `PageCorrection`.

    Example:
        >>> steady = Steady(ShadingCorrection.pretrained())
        >>> [steady(frames).shape[0] for frames in torch.rand(5, 3, 48, 64).split(2)]
        [2, 2, 1]
    """

    def __init__(self, layer: Layer) -> None:
        super().__init__()
        if not isinstance(layer, Layer):
            name = type(layer).__name__
            raise TypeError(f"layer must be a ShadingCorrection or a PageCorrection, got {name}")
        self.layer = layer
        self._memory: Memory | None = None

    def reset(self) -> None:
        """Forget the frames so far, before another video."""
        self._memory = None

    def forward(self, frames: Tensor, mask: Tensor | None = None, *, offset: float = 0.0) -> Tensor:
        """The next frames, corrected: (T, C, H, W), one frame (C, H, W), or several videos side by
        side (..., T, C, H, W). The other arguments are the layer's."""
        check_images("frames", frames)
        if frames.ndim == 3:
            return self.forward(frames[None], mask, offset=offset)[0]
        masks = None if mask is None else fitted_mask(mask, frames).expand_as(frames)
        results = torch.empty_like(frames)
        for time, frame in enumerate(frames.unbind(-4)):  # one by one, so that memory stays flat
            with no_autocast(frames):
                mask = None if masks is None else masks.select(-4, time)
                sight = self.layer.look(frame, mask, offset)
                field = self.layer.spread(self.estimate(sight, 1 - offset), sight, frame, offset)
            results[..., time, :, :, :] = divide(frame, field, offset, offset)
        self._memory = self._memory and self._memory.map(Tensor.detach)
        return results

    def estimate(self, sight: Sight, white: float) -> Any:
        """The layer's estimate for the next frame, steadied."""
        fresh: SmoothField | PageField = self.layer.estimate(sight, white)
        picture = _watched(sight) - math.log(abs(white) or 1)
        now = Memory(picture, picture, fresh.logs())
        if (old := self._memory) and [v.shape for v in old.logs] == [v.shape for v in now.logs]:
            now = self._followed(old.map(lambda v: v.to(picture, copy=True)), now)
        self._memory = now
        return fresh.with_logs(now.logs)

    def _followed(self, old: Memory, new: Memory) -> Memory:
        is_page = isinstance(self.layer, PageCorrection)
        change = new.last - old.last
        scene = new.last - _grey(new.logs[0])
        contrast = _median((scene - _median(scene)).abs())

        # What all pixels do alike is the camera's exposure, or a flickering lamp. Whatever is in
        # the picture's own units goes along with it: all but a field that keeps the mean.
        shift = _median(change)
        rest = change - shift.clamp(-FLICKER, FLICKER)
        cut = ramp(_median(rest.abs(), empty=1) / (contrast + FLAT), *CUT)
        seen, logs = old.seen + shift, [v + shift for v in old.logs]
        if not (is_page or self.layer.white):
            logs[0] = old.logs[0]
        if not is_page and len(logs) > 1:  # an exposure's glow saturates, and so may move less
            before, after = old.logs[1], logs[1]
            logs[1] = new.logs[1].maximum(before.minimum(after)).minimum(before.maximum(after))

        moved = _grey(new.logs[0] - logs[0])
        shown = new.last - seen
        if not is_page:  # the level of a smooth field says nothing about the light
            moved, shown = (v - v.nanmean((-2, -1), True).nan_to_num() for v in (moved, shown))
        size = moved.abs() * shown.isfinite()
        confirmed = (shown.nan_to_num() * moved.sign()).minimum(size).maximum(-size)
        patches = PATCHES if is_page else 1
        confirmed, size = (resize(v, patches, patches) for v in (confirmed, size))
        share = ramp(confirmed / (size + STILL), *CONFIRMED).maximum(cut).clamp(min=DRIFT)

        def toward(held: Tensor, fresh: Tensor) -> Tensor:
            return fresh + (1 - resize(share, *held.shape[-2:])) * (held - fresh)

        known = seen.isfinite() & new.last.isfinite()
        seen = torch.where(known, toward(seen.nan_to_num(), new.last.nan_to_num()), new.last)
        return Memory(new.last, seen, list(map(toward, logs, new.logs)))


def unwrapped(layer: Layer | Steady) -> Layer:
    return layer.layer if isinstance(layer, Steady) else layer


def _watched(sight: Sight) -> Tensor:
    coverage = _grey(sight.small.coverage)
    brightness = _grey(sight.colours) / coverage.clamp(min=1e-6)
    log = (brightness + BLACK * brightness.mean((-2, -1), True) + 1e-20).log()
    return torch.where(coverage > 0.5, log, torch.nan)


def _grey(images: Tensor) -> Tensor:
    return resize(images.mean(-3, keepdim=True), SIDE, SIDE)


def _median(values: Tensor, empty: float = 0.0) -> Tensor:
    """Over the pixels that count."""
    return quantile(values.flatten(-2).movedim(-1, 0), 0.5).nan_to_num(empty)[..., None, None]
