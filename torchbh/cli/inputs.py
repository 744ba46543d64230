"""What the options of `correct` and `fit` name: the layer, the mask and the dark level."""

import argparse
import contextlib
import copy
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from tqdm import tqdm

from torchbh.cli import common, ranks
from torchbh.cli.groups import Groups
from torchbh.files import fields, images, labels
from torchbh.files.formats import nifti
from torchbh.files.page import Array, Page, Refusal, upright

if TYPE_CHECKING:
    from torchbh.vision.field import View
    from torchbh.vision.image import ShadingCorrection
    from torchbh.vision.page import PageCorrection
    from torchbh.vision.volume import VolumeCorrection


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
    def __init__(self, arguments: argparse.Namespace, groups: Groups) -> None:
        self.arguments, self.max_pixels = arguments, arguments.max_megapixels * 1e6
        self.groups, self.group, self.fits_dark = groups, 0, arguments.dark == "fit"
        self.dark: Array | float = arguments.offset or 0.0  # a frame is (C, H, W)
        if arguments.dark and not self.fits_dark:
            self.dark = fields.mean_frame(Path(arguments.dark), self.max_pixels, self.channels)
            if not np.isfinite(self.dark).all():
                raise ValueError(f"the dark frame {arguments.dark} holds NaN or infinity")
        self._mask_header: Any
        self.masks, self._mask_header = (
            self._read_masks(arguments.mask) if arguments.mask else ([], None)
        )
        self.unreadable: dict[Path, str] = {}

    @functools.cached_property
    def _first(self) -> tuple[int, int]:
        """The first picture's channels in pages of their own, and its colours."""
        for source in itertools.chain(*self.groups.values()):
            with contextlib.suppress(OSError, ValueError):
                page = images.first_page(source, self.max_pixels)
                return page.place.channels, page.lights
        return 1, 1

    @property
    def channels(self) -> int:
        """Those that lie in pages or files of their own, over all the groups."""
        return len(self.groups) * self._first[0]

    def of_group(self, number: int) -> "Inputs":
        own = copy.copy(self)
        own.group = number
        if isinstance(self.dark, np.ndarray):
            own.dark = own.own_part(self.dark, Path(self.arguments.dark))
        return own

    def own_part(self, frame: Array, path: Path) -> Array:
        """Of (C, H, W) from that file, if it has channels for each group. Colours are no groups."""
        colours = self._first[1]
        if len(self.groups) < 2 or len(frame) != self.channels * colours:
            return frame
        if images.first_page(path, self.max_pixels).lights not in (1, colours):
            return frame
        return np.split(frame, len(self.groups))[self.group]

    @functools.cached_property
    def layer(self) -> "ShadingCorrection":
        from torchbh.vision.image import ShadingCorrection

        names = ("per_channel", "white", "only_brighten", "max_gain")
        options = {name: vars(self.arguments).get(name) or None for name in names}
        return self._loaded(functools.partial(ShadingCorrection.pretrained, **options))  # type: ignore[arg-type]

    @functools.cached_property
    def volume_layer(self) -> "VolumeCorrection":
        from torchbh.vision.volume import VolumeCorrection

        return self._loaded(VolumeCorrection.pretrained)

    @functools.cached_property
    def page_layer(self) -> "PageCorrection":
        from torchbh.vision.page import PageCorrection

        # Beside `--white` it only looks on, and `--weights` are not its own.
        own = self.arguments.page
        return self._loaded(lambda path: PageCorrection.pretrained(path if own else None))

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

    def placed_on(self, page: Page) -> "Inputs":
        """With a NIfTI mask laid out as the volume of this page is."""
        if self._mask_header is None or page.format != "nifti":
            return self
        unplaced = np.array_equal(self._mask_header.get_best_affine(), np.eye(4))
        if unplaced and not np.array_equal(page.native.header.get_best_affine(), np.eye(4)):
            common.tell(self.arguments.mask, "its affine is the identity, so it is placed by index")
            return self
        own = copy.copy(self)
        own.masks = list(
            nifti.laid_out_as(page.native.header, np.array(self.masks), self._mask_header)
        )
        return own

    def view(self, page: Page) -> "View":
        from torchbh.files import reduction

        return reduction.view(page, self.mask(), self.dark_of(page), per_channel=True)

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
                named, pages = labels.read(source, self.max_pixels)
                yield from ((source, page) for page in pages if not (named or page.passive))
            except (OSError, Refusal) as error:
                self.unreadable[source] = common.describe(error)

    def _read_masks(self, path: Path) -> tuple[list[Array], Any]:
        """And their header, if it is NIfTI's."""
        pages = list(images.pictures(path, self.max_pixels))
        masks = [upright(page.grey() > 0, page.orientation) for page in pages]
        if not any(mask.any() for mask in masks):
            raise ValueError(f"the mask {path} is all black, which leaves out every pixel")
        return masks, pages[0].native.header if pages[0].format == "nifti" else None


def channels_for(page: Page, frame: Array, name: str) -> Array:
    """The page's part of (C, H, W). A single channel serves all."""
    form, found = Form.of(page), Form(*frame.shape)
    if found not in (form, form._replace(channels=1)):
        raise Refusal(f"it is {form}, but {name} is {found}")
    return frame if len(frame) == 1 else frame[page.place.channel * page.lights :][: page.lights]
