"""A small U-Net that looks at the picture and sets the program's weights cell by cell."""

import itertools
import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchbh.plumbing.legacy import Unpickled
from torchbh.vision.resampling import resize

# Stored weights are relative to these values: to change one is to change the weights format.
BLACK = 0.03  # of the mean brightness, added before a logarithm or a division
SLOPE, HUE = 12, 2  # reciprocals of a telling step between pixels, and of a telling hue
CELL = 4  # pixels of the guide's view along one side of a cell of the working grid


class UNet(nn.Module):
    """(batch, inputs, CELL n, CELL n) -> (batch, outputs, n, n), which start at nearly zero."""

    def __init__(self, inputs: int, width: int, outputs: int, levels: int = 4) -> None:
        super().__init__()
        widths = [(3 + level) * width // 3 for level in range(levels)]
        pairs = list(itertools.pairwise(widths))
        self.pixels = nn.Conv2d(inputs, width // 2, 4, stride=2, padding=1)
        self.cells = nn.Conv2d(width // 2, width, 4, stride=2, padding=1)
        self.down = nn.ModuleList(
            nn.Sequential(nn.Conv2d(fine, coarse, 3, stride=2, padding=1), _Residual(coarse))
            for fine, coarse in pairs
        )
        self.whole = nn.Sequential(
            nn.Linear(widths[-1], widths[-1]), nn.SiLU(), nn.Linear(widths[-1], widths[-1])
        )
        self.narrow = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in pairs)
        self.up = nn.ModuleList(_Residual(fine) for fine, _ in pairs)
        self.head = nn.Conv2d(width, outputs, 3, padding=1)
        # Nearly zero: the layer starts as the fixed one, yet every weight gets a gradient.
        nn.init.normal_(self.head.weight, std=1e-9)
        nn.init.zeros_(self.head.bias)  # type: ignore[arg-type]

    def forward(self, view: Tensor) -> Tensor:
        view = view.to(self.head.weight.dtype)
        levels = [self.cells(F.silu(self.pixels(view)))]
        for level in self.down:
            levels.append(level(levels[-1]))
        features = levels.pop()
        features = features + self.whole(features.mean((-2, -1)))[..., None, None]
        for narrow, up in list(zip(self.narrow, self.up, strict=True))[::-1]:
            skip = levels.pop()
            features = up(skip + resize(narrow(features), *skip.shape[-2:]))
        return self.head(features).contiguous()


class Guide(Unpickled, UNet):
    """That of the image layer, which sees brightness, coverage and perhaps colour."""

    def __init__(self, width: int, outputs: int, *, colour: bool = False) -> None:
        super().__init__(8 if colour else 4, width, outputs)
        self.colour = colour

    def forward(  # type: ignore[override]
        self, brightness: Tensor, coverage: Tensor, colours: Tensor | None = None
    ) -> Tensor:
        log = (brightness + BLACK).log() * coverage
        steps = [SLOPE * torch.cat(slopes(log), 1)]
        if self.colour:
            steps += [torch.zeros_like(log)] * 4 if colours is None else _hues(colours)
        seen = squashed(torch.cat(steps, 1))
        planes = (
            [log, seen[:, :2], 1 - coverage, seen[:, 2:]]
            if self.colour
            else [log, seen, 1 - coverage]
        )
        return super().forward(stacked(planes)).to(brightness.dtype)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """If the weights or the guide know no colour, every picture is taken as grey."""
        kernel = state.get(name := f"{prefix}pixels.weight")
        if kernel is not None and kernel.shape[1] == (4 if self.colour else 8):
            if not self.colour:
                message = "the weights for colour are left out; colour=True takes them"
                warnings.warn(message, stacklevel=2)
            state[name] = F.pad(kernel, (0, 0, 0, 0, 0, 4 if self.colour else -4))
        super()._load_from_state_dict(state, prefix, *rest)


def on_edges(said: Tensor) -> Tensor:
    """From two planes, down and across, to a value for each row of `Differences`."""
    return torch.cat([said[:, :1, 1:].flatten(2), said[:, 1:, :, 1:].flatten(2)], -1)


def squashed(steps: Tensor) -> Tensor:
    """Lighting shows in faint slopes, which this lifts to the size of edges."""
    return 2 * F.softsign(steps)


def stacked(planes: list[Tensor]) -> Tensor:
    """With the channels last in memory, which is quicker."""
    return torch.cat([v.permute(0, 2, 3, 1) for v in planes], -1).permute(0, 3, 1, 2)


def slopes(planes: Tensor) -> tuple[Tensor, Tensor]:
    return F.pad(planes.diff(dim=-2), (0, 0, 0, 1)), F.pad(planes.diff(dim=-1), (0, 1))


def _hues(colours: Tensor) -> list[Tensor]:
    """Two hues and how fast they change. Grey light changes neither, so what does is scene."""
    red, green, blue = colours.split(1, 1)
    hues = torch.cat([red - green, blue - red.lerp(green, 0.5)], 1)
    hues = hues / (colours.mean(1, keepdim=True) + BLACK)
    return [HUE * hues, SLOPE * torch.stack(slopes(hues), 1).abs().sum(2)]


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.GroupNorm(1, width)
        self.spread = nn.Conv2d(width, width, 3, padding=1)
        self.mix = nn.Conv2d(width, width, 1)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.mix(F.silu(self.spread(self.norm(features))))
