"""One smooth field through a volume, from what the image layer finds in its slices."""

from typing import Any

import torch
from torch import Tensor

from torchbh.plumbing import checks, weights
from torchbh.plumbing.devices import like_forward, no_autocast
from torchbh.vision import splines
from torchbh.vision.base import Correction
from torchbh.vision.field import (
    SmoothField,
    View,
    check_images,
    fitted_mask,
    mean_keeping_gain,
)
from torchbh.vision.image import ShadingCorrection
from torchbh.vision.resampling import quantile, tents

WEIGHTS = 3  # the fourth leave more alone, and too much of a strong field in a head
SLICES = 16  # along each axis
KNOTS = 7
STIFFNESS = 1e-5
OVERSHOOT = 2.0  # of later rounds, as the layer takes off only a part of what it sees
FAINT = 0.05  # a spread of the log field below which further rounds would only chase anatomy
ROUNDS, WHOLE_ROUNDS = 6, 3  # in all, and those that count however little they change
SETTLED = 0.012  # the spread of a later round's change, below which it is anatomy and fades out
CELLS, CELL = 24, 3  # to tell noise from tissue: the most along an axis, and their least side
ROUGH = 0.15, 3.0  # noise steps by this share of its level, and this many times what tissue does
SMOOTHEST = 0.1  # the quantile of the bright cells' roughness that is taken for tissue's
FOREGROUND = 0.2  # of the brightness at which most of the signal lies
SPIKE = 20  # times the mean: in finding that brightness, no voxel counts for more
RIDGE = 0.01 * STIFFNESS  # fixes the fields that have no roughness
_SPACE = (-3, -2, -1)


class VolumeCorrection(Correction):
    """Remove a smooth gain, such as an MRI coil's, from volumes of shape (..., C, D, H, W).

    Each channel gets a field of its own. It has the parameters of the image layer that it holds.
    With several `rounds`, each works on what those before it left, which a strong field needs.
    Once the field has settled, further rounds leave it alone.

    Example:
        >>> ramp = torch.linspace(0.6, 1.0, 40).expand(1, 24, 32, 40)
        >>> even = VolumeCorrection.pretrained()(ramp)
        >>> bool(even.std() < 0.2 * ramp.std())
        True
    """

    def __init__(self, layer: ShadingCorrection, *, rounds: int = 1) -> None:
        super().__init__()
        if not isinstance(layer, ShadingCorrection):
            raise TypeError(f"layer must be a ShadingCorrection, got {type(layer).__name__}")
        self.layer, self.rounds = layer, checks.count("rounds", rounds)

    @classmethod
    def pretrained(
        cls, path: weights.PathLike | None = None, *, version: int | None = None
    ) -> "VolumeCorrection":
        """Around the image layer in `path`, or the shipped one of a `version`, by default the
        third. Weights that see colour, as those from version 3 on do, are restrained enough for
        several rounds."""
        version = WEIGHTS if path is None and version is None else version
        layer = ShadingCorrection.pretrained(path, version=version)
        return cls(layer, rounds=ROUNDS if layer.sees_colour(3) else 1)

    def forward(
        self, volumes: Tensor, mask: Tensor | None = None, *, offset: float = 0.0
    ) -> Tensor:
        """`(volumes - offset) / field + offset`, with the shape and dtype of `volumes`.

        Args:
            volumes: (..., C, D, H, W), floating point, at any scale.
            mask: True where voxels count; (D, H, W), or a shape that broadcasts to that of
                `volumes`. A dark background never counts, nor does one of bright noise.
            offset: The level of no signal.
        """
        return super().forward(volumes, mask, offset=offset)

    @like_forward
    def field(self, volumes: Tensor, mask: Tensor | None = None, *, offset: float = 0.0) -> Tensor:
        """The gain, (..., C, D, H, W): positive, and scaled to keep the mean of what counts."""
        return super().field(volumes, mask, offset=offset)

    def packed(self) -> dict[str, Any]:
        """The contents of the image layer's weights file."""
        return self.layer.packed()

    def _arguments(self) -> dict[str, Any]:
        return {"rounds": self.rounds}

    def _find(self, volumes: Tensor, mask: Tensor | None, offset: float) -> Tensor:
        return SmoothField(self.grids(volumes, mask, offset=offset)).at(*volumes.shape[-2:])

    def grids(self, volumes: Tensor, mask: Tensor | None = None, *, offset: float = 0.0) -> Tensor:
        """The field as a `SmoothField`'s grid for each slice: (..., C, D, n, n)."""
        check_images("volumes", volumes, "CDHW")
        if mask is not None:
            mask = fitted_mask(mask, volumes, 3).expand_as(volumes).flatten(-3, -2)
        whole = View.of(volumes.flatten(-3, -2), mask, offset, per_channel=True)
        side, n, space = self.layer.side, self.layer.estimator.grid, volumes.shape[-3:]
        with no_autocast(volumes):
            cube = [tents(side, size, whole.lit) for size in space]
            lit, coverage = (
                splines.along_axes(v.unflatten(-2, space[:2]), cube) for v in whole[:2]
            )
            with torch.no_grad():
                tissue = coverage * ~_noise(whole.lit.unflatten(-2, space[:2]), side)
            coefficients = lit.new_zeros(*lit.shape[:-3], KNOTS, KNOTS, KNOTS)

            def at(values: Tensor, sizes: tuple[int, ...] = (side,) * 3) -> Tensor:
                return splines.along_axes(values, [splines.basis(v, KNOTS, lit) for v in sizes])

            for number in range(self.rounds):
                log = at(coefficients)
                left = lit / log.exp()
                with torch.no_grad():  # also in a mask, whose dim rim would pass for shade
                    counted = tissue * _foreground(left)
                counts = counted / coverage.clamp(min=1e-6)
                change = self._fit(left * counts, counted)
                if number:
                    variance = _variance(log, counted)
                    change = change * OVERSHOOT * variance / (variance + FAINT**2)
                if number >= WHOLE_ROUNDS:
                    size = _variance(at(change), counted).square()
                    change = change * size / (size + SETTLED**4)
                coefficients = coefficients + change

            gain = mean_keeping_gain(lit * counts, at(coefficients).exp(), _SPACE)
            return at(coefficients, (space[0], n, n)) + gain.log()

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, *_: Any) -> None:
        if self.rounds > 1:  # they suit the weights, so they go with them
            state[f"{prefix}rounds"] = torch.tensor(self.rounds, device="cpu")

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if any(name.startswith(prefix) for name in state):
            self.rounds = int(state.pop(f"{prefix}rounds", 1))
        super()._load_from_state_dict(state, prefix, *rest)

    def _fit(self, lit: Tensor, counted: Tensor) -> Tensor:
        """Spline coefficients of the log field that agrees best with every slice's own.

        A slice's field is known only up to a gain, which is eliminated from the least squares.
        """
        side, n = lit.shape[-1], self.layer.estimator.grid
        shrink, like = (
            tents(n, side, lit),
            lit.new_zeros((), dtype=splines.fitting_dtype(lit.device)),
        )
        apart = max(side // SLICES, 1)
        middles = slice(apart // 2, None, apart)
        plane, across = splines.basis(n, KNOTS, like), splines.basis(side, KNOTS, like)[middles]
        matrix, target = STIFFNESS * splines.roughness(KNOTS, 3, 2, like), like
        matrix = matrix + RIDGE * torch.eye(KNOTS**3, dtype=like.dtype, device=lit.device)
        total = counted.mean(_SPACE)[..., None, None, None].clamp(min=1e-9) * len(across) * n * n
        for axis in _SPACE:
            cuts, cover = (v.movedim(axis, -3)[..., middles, :, :] for v in (lit, counted))
            found = self.layer.log_field(View.scaled(cuts, cover)).to(like.dtype)
            weight = (shrink @ cover @ shrink.T / total).to(like.dtype)
            area = weight.sum((-2, -1), keepdim=True).clamp(min=1e-12)
            found = found - (weight * found).sum((-2, -1), keepdim=True) / area

            def coefficients(values: Tensor, axis: int = axis) -> Tensor:
                """Of each slice alone: (..., slices, KNOTS^3)."""
                inner = splines.along_axes(values, [plane.T, plane.T]).unsqueeze(-3)
                return (inner * across[:, :, None, None]).movedim(-3, axis).flatten(-3)

            bases = [plane, plane]
            bases.insert(axis + 3, across)
            means = coefficients(weight / area.sqrt())
            matrix = matrix + splines.gram(weight.movedim(-3, axis), bases) - means.mT @ means
            target = target + coefficients(weight * found).sum(-2)
        solved = splines.fitted(matrix, target.unsqueeze(-1))[..., 0]
        return solved.unflatten(-1, (KNOTS,) * 3).to(lit.dtype)


def _variance(log: Tensor, counted: Tensor) -> Tensor:
    weight = counted / counted.sum(_SPACE, keepdim=True).clamp(min=1e-9)
    centred = log - (weight * log).sum(_SPACE, keepdim=True)
    return (weight * centred.square()).sum(_SPACE, keepdim=True)


def _foreground(lit: Tensor) -> Tensor:
    """Above a share of the brightness at which most of the signal lies."""
    capped = lit.minimum(SPIKE * lit.mean(_SPACE, keepdim=True))
    typical = capped.square().sum(_SPACE, keepdim=True) / capped.sum(_SPACE, keepdim=True).clamp(
        min=1e-20
    )
    return lit > FOREGROUND * typical


def _noise(lit: Tensor, side: int) -> Tensor:
    """On a cube: where neighbours differ along every axis, as in the air around an MP2RAGE head."""

    cells = [min(CELLS, max(1, n // CELL)) for n in lit.shape[-3:]]

    def pooled(values: Tensor) -> Tensor:
        sizes = zip(cells, values.shape[-3:], strict=True)
        return splines.along_axes(values, [tents(*pair, lit) for pair in sizes])

    level = pooled(lit)
    steps = [pooled(lit.diff(dim=axis).abs()) for axis in _SPACE if lit.shape[axis] > 1]
    rough = torch.stack(steps or [0 * level]).amin(0) / (level + 1e-9)
    bright = torch.where(_foreground(level), rough, torch.nan).flatten(-3).movedim(-1, 0)
    limit = (ROUGH[1] * quantile(bright, SMOOTHEST)).clamp(min=ROUGH[0])[..., None, None, None]
    return splines.along_axes(rough, [tents(side, n, lit) for n in cells]) > limit
