"""A torchvision v2 transform that removes uneven lighting."""

from typing import Any

import PIL.Image
import torch
from torch import Tensor

from torchbh.files import correction, estimation, pillow
from torchbh.plumbing.devices import device_of, has_float64
from torchbh.vision.image import ShadingCorrection
from torchbh.vision.page import PageCorrection

try:
    from torchvision import tv_tensors
    from torchvision.transforms import v2
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("torchbh.transforms needs torchvision; install it first") from error

__all__ = ["CorrectShading"]


class CorrectShading(v2.Transform):
    """Correct images and videos, keeping their type and dtype. All else passes through.

    Integer values are rounded and clipped to their range. Float values are not clipped.

    Args:
        layer: The layer to apply; by default the pretrained one, frozen.
        page: Take the pretrained `PageCorrection`, for photographed pages.
        offset: The camera's dark level, in the input's own values.
        per_channel: As for the layer, which must be given this and the next three if it is your
            own.
        white: Likewise. White is 1 for floating point, and else the greatest value of the dtype.
        only_brighten: Likewise.
        max_gain: Likewise.

    Example:
        >>> image = torch.randint(256, (3, 48, 64), dtype=torch.uint8)
        >>> CorrectShading()(image).dtype
        torch.uint8
    """

    def __init__(
        self,
        *,
        layer: ShadingCorrection | PageCorrection | None = None,
        page: bool = False,
        offset: float = 0.0,
        per_channel: bool = False,
        white: bool = False,
        only_brighten: bool = False,
        max_gain: float | None = None,
    ) -> None:
        super().__init__()
        if page and (layer is not None or only_brighten or max_gain is not None):
            raise ValueError(
                "page=True chooses the layer, which takes no max_gain or only_brighten"
            )
        if page:
            layer = PageCorrection.pretrained().requires_grad_(False)
        elif layer is None:
            layer = ShadingCorrection.pretrained(
                per_channel=per_channel, white=white, only_brighten=only_brighten, max_gain=max_gain
            ).requires_grad_(False)
        elif per_channel or white or only_brighten or max_gain is not None:
            raise ValueError("with a layer of your own, give its options to it")
        self.layer, self.offset = layer, offset

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, PIL.Image.Image):
            page = pillow.to_frame(inpt)
            if page.passive:
                return inpt.copy()
            light = estimation.estimate(self.layer, page, None, self.offset)
            return pillow.in_the_form_of(inpt, correction.divide(page, light)[0])
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(self._correct(inpt.as_subclass(Tensor)), like=inpt)
        # torchvision offers the first plain tensor as the image, even if it is a label.
        if isinstance(inpt, tv_tensors.TVTensor) or inpt.ndim < 2 or inpt.dtype == torch.bool:
            return inpt
        return self._correct(inpt[None])[0] if inpt.ndim == 2 else self._correct(inpt)

    def _correct(self, images: Tensor) -> Tensor:
        wide = not images.is_floating_point() and images.itemsize > 2
        if wide and not has_float64(images.device):
            return self._correct(images.cpu()).to(images.device)
        layer = self.layer
        if device_of(layer) != images.device:
            layer.to(images.device)
        with torch.set_grad_enabled(images.requires_grad and torch.is_grad_enabled()):
            if images.is_floating_point():
                return layer(images, offset=self.offset)
            limits = torch.iinfo(images.dtype)
            values = images.to(torch.float64 if wide else torch.float32)
            unit = float(limits.max) if isinstance(layer, PageCorrection) or layer.white else 1
            values = layer(values.div_(unit), offset=self.offset / unit).mul_(unit).round_()
            return values.clamp_(limits.min, min(limits.max, 2**62)).to(images.dtype)
