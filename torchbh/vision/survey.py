"""Any number of pictures under one light, gathered in a fixed amount of memory."""

import torch
from torch import Tensor

from torchbh.plumbing.devices import device_of, no_autocast
from torchbh.vision import consensus, darkness
from torchbh.vision.field import SmoothField, View
from torchbh.vision.image import ShadingCorrection
from torchbh.vision.resampling import resize

PILES = 48
UNLIKE = 2  # the price of a step in the log of two piles' levels, beside that of their heights
_AT_ONCE = 16  # views that the layer takes in one call


class Survey:
    """Keeps small views of the pictures, in piles.

    A sum of pictures under one field is a picture under that field. So when the piles are one
    too many, two low ones of like brightness are added together, and no picture is thrown away.
    """

    def __init__(self, layer: ShadingCorrection) -> None:
        self.layer, self.count = layer, 0
        self.piles = torch.empty(0)  # (channels, piles, 2, side, side): sums of light and coverage
        self.totals = torch.empty(0)  # (channels, piles, 2): the means of those

    @torch.no_grad()
    def add(self, view: View) -> None:
        """One picture, (channels, h, w)."""
        with no_autocast(view.lit):
            lit, coverage, unit = view.resized(self.layer.side, self.layer.side)
        new = torch.stack([lit * unit, coverage], 1).float().to(device_of(self.layer))
        total, channels = new.mean((-2, -1)), torch.arange(len(new), device=new.device)
        if not self.count:
            self.piles = new.new_zeros(len(new), PILES + 1, *new.shape[1:])
            self.totals = new.new_zeros(len(new), PILES + 1, 2)
        place, self.count = min(self.count, PILES), self.count + 1
        self.piles[:, place], self.totals[:, place] = new, total
        if place < PILES:
            return
        level, height = _log_level(self.totals), self.totals[..., 1] * (PILES / self.count)
        cost = UNLIKE * (level[..., None] - level[:, None]).abs()
        cost = cost + height[..., None] + height[:, None]
        pair = cost.masked_fill(torch.ones_like(cost).tril() > 0, torch.inf).flatten(1).argmin(1)
        kept, freed = pair // (PILES + 1), pair % (PILES + 1)
        for sums in (self.piles, self.totals):
            sums[channels, kept] += sums[channels, freed]
            sums[channels, freed] = sums[:, PILES].clone()

    @torch.no_grad()
    def fit(self, height: int, width: int, *, fits_dark: bool) -> tuple[Tensor, Tensor]:
        """The field with a mean of 1, and the dark level still in the views: (channels, H, W)."""
        logs, darks = self._channels(fits_dark)
        with no_autocast(self.piles):
            field = SmoothField(logs).at(height, width)
        return field / field.mean((-2, -1), keepdim=True), resize(darks, height, width)

    @torch.no_grad()
    def log_field(self) -> Tensor:
        """The grid of a `SmoothField` with a mean of 1."""
        logs = self._channels(fits_dark=False)[0]
        return logs - logs.exp().mean((-2, -1), keepdim=True).log()

    def _channels(self, fits_dark: bool) -> tuple[Tensor, Tensor]:
        with no_autocast(self.piles):
            found = [self._channel(v[: min(self.count, PILES)], fits_dark) for v in self.piles]
        logs, darks = map(torch.stack, zip(*found, strict=True))
        return logs, darks

    def _channel(self, piles: Tensor, fits_dark: bool) -> tuple[Tensor, Tensor]:
        lit, coverage = (piles / piles[:, 1:].amax((-2, -1), True).clamp(min=1e-9)).unbind(1)

        def log_field(dark: Tensor) -> Tensor:
            above = (lit - dark * coverage).clamp(min=0)
            parts = zip(above.split(_AT_ONCE), coverage.split(_AT_ONCE), strict=True)
            grids = torch.cat([self.layer.log_field(View.scaled(*part)) for part in parts])
            return consensus.log_field(above, coverage, grids)

        dark = torch.zeros_like(lit[0])
        if fits_dark:
            values = torch.where(coverage > 0.5, lit / coverage, torch.nan)
            level = darkness.level(values)
            field = SmoothField(log_field(level)).at(*dark.shape)
            dark = level + darkness.pattern(values - level, field)
        return log_field(dark), dark


def check_counted(*surveys: Survey) -> None:
    if not any(survey.totals[..., 1].any() for survey in surveys):
        raise ValueError("no pixel counts: all are masked out, or not finite")


def _log_level(totals: Tensor) -> Tensor:
    return (totals[..., 0] / totals[..., 1].clamp(min=1e-9)).clamp(min=1e-30).log()
