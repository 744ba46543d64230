"""One field for all the pictures that were taken under the same light."""

import itertools
import numbers
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from torchbh.operators import matrices
from torchbh.plumbing import checks, weights
from torchbh.plumbing.devices import no_autocast
from torchbh.vision import mosaic
from torchbh.vision.field import View, check_images, divide
from torchbh.vision.image import ShadingCorrection
from torchbh.vision.survey import Survey, check_counted


class FlatField(nn.Module):
    """Divides images by a known field: `(images - dark) / field + the mean of dark`.

    Args:
        field: (C, H, W) or (H, W), positive. One channel serves images with any number.
        dark: The camera's dark level: a number, or a frame that broadcasts to the field.

    Example:
        >>> images = torch.rand(12, 1, 64, 64).add(2) * torch.linspace(0.5, 1, 64)
        >>> even = FlatField.fit(images)(images)
        >>> bool(even.mean((0, 1, 2)).std() < 0.03)
        True
    """

    field: Tensor
    dark: Tensor

    def __init__(self, field: Tensor, dark: Tensor | float = 0.0) -> None:
        super().__init__()
        field = _real("field", field)
        if field.ndim not in (2, 3) or not field.numel():
            raise ValueError(f"field must have shape (C, H, W), got {tuple(field.shape)}")
        checks.finite("field", field)
        if not field.is_meta and field.min() <= 0:
            raise ValueError("field must be above zero everywhere")
        field = field.reshape(-1, *field.shape[-2:])
        dark = _dark_frame(dark, field.shape, field)
        for name, value in zip(
            ("field", "dark"), torch.broadcast_tensors(field, dark), strict=True
        ):
            self.register_buffer(name, value.detach().clone(memory_format=torch.contiguous_format))

    @classmethod
    @torch.no_grad()
    def fit(
        cls,
        images: Tensor | Iterable[Tensor],
        mask: Tensor | None = None,
        dark: Tensor | float | Literal["fit"] = 0.0,
        *,
        layer: ShadingCorrection | None = None,
    ) -> "FlatField":
        """Find each channel's field, with a mean of 1. Memory does not grow with the pictures.

        Args:
            images: (n, C, H, W), or an iterable of (C, H, W) that is gone through once. They may
                be NumPy arrays, and integers.
            mask: True where pixels count: (H, W) or (C, H, W) for all, or (n, H, W) or
                (n, C, H, W) if `images` is one array. Pixels that are not finite, or that a
                masked array hides, never count.
            dark: The camera's dark level: a number, a frame, or "fit".
            layer: The image layer to build on; by default the pretrained one.
        """
        fits_dark = isinstance(dark, str)
        if isinstance(dark, str):
            checks.choice("dark", dark, ["fit"])
        pictures = _pictures(images, mask)
        if (first := next(pictures, None)) is None:
            raise ValueError("images holds no pictures")
        like = first[0]
        known = _dark_frame(0.0 if isinstance(dark, str) else dark, like.shape, like)
        survey = Survey(layer or ShadingCorrection.pretrained().to(like.device))
        for number, (image, counts) in enumerate(itertools.chain([first], pictures)):
            if image.shape != like.shape:
                raise ValueError(
                    f"picture {number} has shape {tuple(image.shape)}, but the first has "
                    f"{tuple(like.shape)}; pictures that share a field must be alike"
                )
            survey.add(View.of(image, counts, known, per_channel=True))
        check_counted(survey)
        field, found = survey.fit(*like.shape[-2:], fits_dark=fits_dark)
        return cls(field.to(like), known + found.to(like))

    @classmethod
    @torch.no_grad()
    def fit_mosaic(
        cls,
        image: Tensor,
        pitch: tuple[float, float] | None = None,
        *,
        dark: float = 0.0,
        layer: ShadingCorrection | None = None,
    ) -> "FlatField":
        """The field of a stitched mosaic (C, H, W): that of its tiles, repeated over it.

        Args:
            pitch: How far the tiles lie apart, down and across, in pixels; it need not be whole.
                None finds it, and raises a `ValueError` if there is no grid. The origin is found.
            dark, layer: As for `fit`.
        """
        image = _real("image", image)
        if image.ndim != 3:
            raise ValueError(f"image must have shape (C, H, W), got {tuple(image.shape)}")
        if pitch is not None:
            sizes = (pitch, pitch) if isinstance(pitch, numbers.Real) else pitch
            down, across = (checks.positive("pitch", size) for size in sizes)
            pitch = down, across
        height, width = image.shape[-2:]
        down, across = mosaic.strides(height, width)
        lines = ((v.mean(0) - dark).cpu().numpy() for v in (image[:, ::down], image[..., ::across]))
        grid = mosaic.checked_grid(next(lines), next(lines), pitch)
        survey = Survey(layer or ShadingCorrection.pretrained().to(image.device))
        for rows, columns, padding in grid.tiles(height, width):
            view = View.of(image[:, rows, columns], None, dark, per_channel=True)
            survey.add(mosaic.made_whole(view, view.lit.shape[-2:], padding))
        check_counted(survey)
        with no_autocast(image):
            return cls(
                mosaic.TiledField(survey.log_field(), grid).at(height, width).to(image), dark
            )

    @classmethod
    def load(cls, path: weights.PathLike) -> "FlatField":
        """A file from `save`, `torchbh fit` or `--save-field`."""
        from torchbh.files import fields  # which needs the picture libraries

        if fields.is_blank(Path(path)):
            raise ValueError(f"{path} is not a field file; give a blank frame to FlatField itself")
        found, dark = fields.read(Path(path))
        if len(found) > 1:
            raise ValueError(
                f"{path} holds a field for each of {len(found)} pages, not one for all"
            )
        try:
            return cls(torch.from_numpy(found[0]), 0.0 if dark is None else torch.from_numpy(dark))
        except ValueError as error:
            raise ValueError(f"{path} is damaged: {error}") from error

    def save(self, path: weights.PathLike) -> None:
        """Write a float32 TIFF, for `load`, `torchbh correct --field` and Fiji."""
        from torchbh.files import fields  # which needs the picture libraries

        field, dark = (v.cpu().float().numpy() for v in (self.field, self.dark))
        fields.write(Path(path), field, dark)

    def forward(self, images: Tensor, *, subtract_dark: bool = False) -> Tensor:
        """(..., C, H, W), floating point. With `subtract_dark`, the dark level is not put back."""
        check_images("images", images)
        checks.same_device(images=images, field=self.field)
        channels, *size = self.field.shape
        if [*images.shape[-2:]] != size or channels not in (1, images.shape[-3]):
            raise ValueError(
                f"the field has shape {tuple(self.field.shape)}, "
                f"which does not fit images of shape {tuple(images.shape)}"
            )
        level = 0.0 if subtract_dark else self.dark.mean((-2, -1), keepdim=True)
        return divide(images, self.field, self.dark, level)

    def extra_repr(self) -> str:
        return " x ".join(map(str, self.field.shape))


def _real(name: str, value: Any) -> Tensor:
    """As a tensor of float32 or float64. What a masked array hides becomes NaN."""
    if np.ma.is_masked(value):
        value = value.astype(np.result_type(value.dtype, np.float32)).filled(np.nan)
    if hasattr(value, "__array__") and not isinstance(value, Tensor):
        value = matrices.tensor(name, np.asarray(value), None)
    tensor = checks.real_tensor(name, value)
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def _dark_frame(dark: Any, shape: torch.Size, like: Tensor) -> Tensor:
    frame = (
        like.new_tensor(dark) if isinstance(dark, numbers.Real) else _real("dark", dark).to(like)
    )
    checks.finite("dark", frame)
    both = checks.broadcast("shapes", dark=frame.shape, pictures=shape)
    if len(both) > 3 or both[-2:] != shape[-2:]:
        raise ValueError(f"dark must broadcast to {tuple(shape)}, got {tuple(frame.shape)}")
    return frame


def _pictures(images: Any, mask: Any) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Each picture, with its own mask."""
    shape = getattr(images, "shape", None)
    if shape is not None and len(shape) != 4:
        raise ValueError(f"images must have shape (n, C, H, W), got {tuple(shape)}")
    mask = None if mask is None else torch.as_tensor(mask)
    if mask is not None and mask.ndim == 4:
        mask = mask.squeeze(0)
    each = shape is not None and mask is not None and mask.ndim > 2 and len(mask) == shape[0]
    for number, image in enumerate(images):
        image = _real("each picture", image)
        if image.ndim != 3:
            raise ValueError(f"each picture must have shape (C, H, W), got {tuple(image.shape)}")
        yield image, mask[number] if each else mask
