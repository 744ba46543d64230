"""A torchvision v2 transform that removes uneven lighting."""

import dataclasses
from typing import Any

import numpy as np
import PIL.Image
import torch
from torch import Tensor

from torchbh.files import correction, estimation, pillow
from torchbh.plumbing.devices import device_of, has_float64
from torchbh.vision import batches
from torchbh.vision.field import has_channels_last
from torchbh.vision.image import ShadingCorrection
from torchbh.vision.page import PageCorrection
from torchbh.vision.steady import Layer, Steady

try:
    from torchvision import tv_tensors
    from torchvision.transforms import v2
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("torchbh.transforms needs torchvision; install it first") from error

__all__ = ["CorrectShading"]
_PICTURES = PIL.Image.Image, tv_tensors.Image, tv_tensors.Video
_TABLE = 9  # rows or columns, up to which a matrix holds boxes, points or a camera


class CorrectShading(v2.Transform):
    """Correct images and videos, keeping their type and dtype. All else passes through.

    Integer values are rounded and clipped to their range. Float values are not clipped. A `Video`
    is corrected by `Steady`. Letterbox bars and alpha do not count, and stay as they are.

    Args:
        layer: The layer to apply; by default the pretrained one, frozen. A `Steady` takes all that
            the transform is given for the frames of one video.
        page: Take the pretrained `PageCorrection`, for photographed pages.
        offset: The camera's dark level, in the input's own values.
        alpha: Whether the last channel of a tensor or an array is opacity; by default if it has 4.
        per_channel: As for the layer, which must be given this and the next four if it is your own.
        white: Likewise. White is 1 for floating point, and else the greatest value of the dtype.
        only_brighten: Likewise.
        max_gain: Likewise.
        exposure: Likewise.

    Example:
        >>> image = torch.randint(256, (3, 48, 64), dtype=torch.uint8)
        >>> CorrectShading()(image).dtype
        torch.uint8
    """

    _transformed_types = (Tensor, PIL.Image.Image, np.ndarray)
    alpha: bool | None = None  # for pickles that lack it

    def __init__(
        self,
        *,
        layer: Layer | Steady | None = None,
        page: bool = False,
        offset: float = 0.0,
        alpha: bool | None = None,
        per_channel: bool = False,
        white: bool = False,
        only_brighten: bool = False,
        max_gain: float | None = None,
        exposure: bool = False,
    ) -> None:
        super().__init__()
        sets_brightness = only_brighten or exposure or max_gain is not None
        if page and (layer is not None or sets_brightness):
            raise ValueError(
                "page=True chooses the layer, which takes no max_gain, only_brighten or exposure"
            )
        if page:
            layer = PageCorrection.pretrained().requires_grad_(False)
        elif layer is None:
            layer = ShadingCorrection.pretrained(
                per_channel=per_channel,
                white=white,
                only_brighten=only_brighten,
                max_gain=max_gain,
                exposure=exposure,
            ).requires_grad_(False)
        elif per_channel or white or sets_brightness:
            raise ValueError("with a layer of your own, give its options to it")
        self.layer, self.offset, self.alpha = layer, offset, alpha

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        """Of plain tensors and arrays, the likeliest is a picture, and none beside an image."""
        typed = any(isinstance(v, _PICTURES) for v in flat_inputs)
        plain = [] if typed else filter(_may_be_a_picture, flat_inputs)
        return {"plain": max(plain, key=_likelihood, default=None)}

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, PIL.Image.Image):
            return self._image(inpt)
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            video = isinstance(inpt, tv_tensors.Video)
            return tv_tensors.wrap(self._tensor(inpt.as_subclass(Tensor), video=video), like=inpt)
        if inpt is not params.get("plain", inpt):
            return inpt
        if isinstance(inpt, Tensor):
            return self._tensor(inpt)
        native = np.require(inpt, inpt.dtype.newbyteorder("="), ["C", "W"])
        result = np.empty_like(inpt)  # of its subclass, and with any mask
        np.copyto(result, self._tensor(torch.from_numpy(native)).numpy())
        return result

    def _image(self, image: PIL.Image.Image) -> PIL.Image.Image:
        frame = pillow.to_frame(image)
        if frame.passive:
            return image.copy()
        frame.pixels = frame.pixels.copy()
        planes = torch.from_numpy(frame.pixels[..., : frame.colours]).movedim(-1, 0)
        inside = batches.crop(*batches.unbarred(self.layer, planes))
        part = dataclasses.replace(frame, pixels=frame.pixels[inside])
        light = estimation.estimate(self.layer, part, None, self.offset)
        frame.pixels[inside] = correction.divide(part, light)[0].pixels
        return pillow.in_the_form_of(image, frame)

    def _tensor(self, images: Tensor, *, video: bool = False) -> Tensor:
        if not images.numel():
            return images.clone()
        if images.ndim == 2:
            return self._tensor(images[None])[0]
        if has_channels_last(images.shape[-3:]):
            return self._tensor(images.movedim(-1, -3), video=video).movedim(-3, -1)
        if isinstance(self.layer, Steady) and images.ndim > 4:
            raise ValueError(f"a Steady layer follows one video, got {tuple(images.shape)}")
        if batches.is_wide(images) and not has_float64(images.device):
            return self._tensor(images.cpu(), video=video).to(images.device)
        if device_of(self.layer) != images.device:
            self.layer.to(images.device)
        alpha = images.shape[-3] == 4 if self.alpha is None else self.alpha
        with torch.set_grad_enabled(images.requires_grad and torch.is_grad_enabled()):
            return batches.corrected(self.layer, images, self.offset, alpha=alpha, video=video)


def _may_be_a_picture(value: Tensor | np.ndarray) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim >= 2 and value.dtype.kind in "uif" and not _is_a_table(value)
    plain = not isinstance(value, tv_tensors.TVTensor)
    return plain and value.ndim >= 2 and value.dtype != torch.bool


def _likelihood(value: Tensor | np.ndarray) -> tuple[bool, ...]:
    return value.ndim > 2, not _is_a_table(value), isinstance(value, Tensor)


def _is_a_table(value: Tensor | np.ndarray) -> bool:
    return value.ndim == 2 and min(value.shape) <= _TABLE
