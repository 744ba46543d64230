"""What the options of `correct` and `fit` name: the layer, the mask and the dark level."""

import argparse
import functools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from tqdm import tqdm

from torchbh.cli import common, ranks
from torchbh.files import fields, images
from torchbh.files.page import Array, Page, Refusal, upright

if TYPE_CHECKING:
    from torchbh.layers.shading.image import ShadingCorrection
    from torchbh.layers.shading.volume import VolumeCorrection


class Form(NamedTuple):
    """What pictures must have in common to share a field."""

    channels: int
    height: int
    width: int

    @classmethod
    def of(cls, page: Page) -> "Form":
        return cls(page.place.channels * page.lights, *page.pixels.shape[:2])

    def __str__(self) -> str:
        return f"{self.width} x {self.height} with {self.channels} channel(s)"


class Inputs:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.max_pixels = arguments, arguments.max_megapixels * 1e6
        self.fits_dark = arguments.dark == "fit"
        self.dark: Array | float = arguments.offset or 0.0  # a frame is (C, H, W)
        if arguments.dark and not self.fits_dark:
            self.dark = fields.mean_frame(Path(arguments.dark), self.max_pixels)
        self.masks = arguments.mask and self._read_masks(arguments.mask)
        self.unreadable: dict[Path, str] = {}

    @functools.cached_property
    def layer(self) -> "ShadingCorrection":
        from torchbh.layers.shading.image import ShadingCorrection

        names = ("per_channel", "white", "max_gain")
        options = {name: vars(self.arguments).get(name) or None for name in names}
        return self._loaded(functools.partial(ShadingCorrection.pretrained, **options))  # type: ignore[arg-type]

    @functools.cached_property
    def volume_layer(self) -> "VolumeCorrection":
        from torchbh.layers.shading.volume import VolumeCorrection

        return self._loaded(VolumeCorrection.pretrained)

    def _loaded(self, load: Callable[[Path | None], Any]) -> Any:
        try:
            device = common.device(self.arguments.device)
            return load(self.arguments.weights).to(device)
        except (OSError, ValueError) as error:
            raise common.SetupError(common.describe(error)) from error

    def mask(self, z: int = 0) -> Array | None:
        """Upright. A mask of one page serves every slice."""
        if not self.masks:
            return None
        if z >= len(self.masks) > 1:
            raise Refusal(f"the mask has {len(self.masks)} slices, but the volume has more")
        return self.masks[min(z, len(self.masks) - 1)]

    def dark_of(self, page: Page) -> Array | float:
        """A frame is (H, W, channels)."""
        if not isinstance(self.dark, np.ndarray):
            return self.dark
        return np.moveaxis(
            channels_for(page, self.dark, f"the dark frame {self.arguments.dark}"), 0, -1
        )

    def dark_suits(self, frame: Array) -> bool:
        """Whether the dark level can be taken from (C, H, W)."""
        return np.shape(self.dark) in ((), frame.shape, (1, *frame.shape[1:]))

    def pages(self, sources: Iterable[Path]) -> Iterator[tuple[Path, Page]]:
        """Each page that is to be corrected. Files that fail are kept in `unreadable`."""
        hidden = self.arguments.quiet or ranks.place()[0] > 0
        for source in tqdm(sources, "reading", unit="file", disable=hidden or None, delay=1):
            try:
                pages = images.read_pages(source, self.max_pixels)
                yield from ((source, page) for page in pages if not page.passive)
            except (OSError, Refusal) as error:
                self.unreadable[source] = common.describe(error)

    def _read_masks(self, path: Path) -> list[Array]:
        pages = images.pictures(path, self.max_pixels)
        masks = [upright(page.grey() > 0, page.orientation) for page in pages]
        if not any(mask.any() for mask in masks):
            raise ValueError(f"the mask {path} is all black, which leaves out every pixel")
        return masks


def channels_for(page: Page, frame: Array, name: str) -> Array:
    """The page's part of (C, H, W). A single channel serves all."""
    form, found = Form.of(page), Form(*frame.shape)
    if found not in (form, form._replace(channels=1)):
        raise Refusal(f"it is {form}, but {name} is {found}")
    return frame if len(frame) == 1 else frame[page.place.channel * page.lights :][: page.lights]
