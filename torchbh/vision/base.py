"""What the image, page and volume layers share: each finds a field, and divides by it."""

from typing import Any, ClassVar

from torch import Tensor, nn

from torchbh.plumbing import checks, weights
from torchbh.plumbing.devices import like_forward, no_autocast
from torchbh.plumbing.legacy import Unpickled
from torchbh.vision.field import Sight, check_images, divide


class Correction(Unpickled, nn.Module):
    """A subclass defines `_find`, and the `_arguments` that build it again from a weights file."""

    kind: ClassVar[str]  # its name in a weights file

    def forward(self, images: Tensor, mask: Tensor | None = None, *, offset: float = 0.0) -> Tensor:
        """`(images - offset) / field + offset`, with the shape and dtype of `images`.

        Args:
            images: (..., C, H, W), floating point, at any scale.
            mask: True where pixels count towards the estimate; (H, W), or a shape that
                broadcasts to that of `images`. Pixels that are not finite never count. Rows and
                columns at the edge in which nothing counts are padding, and change nothing.
            offset: The camera's dark level.
        """
        return divide(images, self._field(images, mask, offset), offset, offset)

    @like_forward
    def field(self, images: Tensor, mask: Tensor | None = None, *, offset: float = 0.0) -> Tensor:
        """The lighting that `forward` divides by: (..., 1, H, W), or one for each channel."""
        return self._field(images, mask, offset).to(images.dtype)

    def save(self, path: weights.PathLike) -> None:
        """Write a weights file for `pretrained(path)` and `torchbh correct --weights`."""
        weights.write(path, self.packed())

    def packed(self) -> dict[str, Any]:
        """The contents of its weights file."""
        return weights.pack(self.kind, self._arguments(), self)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())

    def _field(self, images: Tensor, mask: Tensor | None, offset: float) -> Tensor:
        with no_autocast(checks.float_tensor("images", images)):
            return self._find(images, mask, offset)

    def _find(self, images: Tensor, mask: Tensor | None, offset: float) -> Tensor:
        """The field, in float32 or better."""
        raise NotImplementedError

    def _arguments(self) -> dict[str, Any]:
        raise NotImplementedError


class PictureCorrection(Correction):
    """Looks at a small square, estimates a field there, and spreads that over the picture. Files,
    large frames and `Steady` each do one of the three in their own way."""

    per_channel: bool
    white: bool  # whether the field takes paper to white, and so is in the picture's units

    def side_for(self, height: int, width: int) -> int:
        """Of the square, for pictures of this size."""
        raise NotImplementedError

    def look(self, images: Tensor, mask: Tensor | None, offset: float) -> Sight:
        check_images("images", images)
        side = self.side_for(*images.shape[-2:])
        return Sight.of(images, mask, offset, side, per_channel=self.per_channel)

    def estimate(self, sight: Sight, white: float) -> Any:
        """A field of any size. `white` is how far white lies above the dark level."""
        raise NotImplementedError

    def spread(self, field: Any, sight: Sight, images: Tensor, offset: float) -> Tensor:
        raise NotImplementedError

    def _find(self, images: Tensor, mask: Tensor | None, offset: float) -> Tensor:
        sight = self.look(images, mask, offset)
        return self.spread(self.estimate(sight, 1 - offset), sight, images, offset)
