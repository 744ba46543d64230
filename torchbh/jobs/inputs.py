"""What the options of `correct` and `fit` name: the layer, the mask and the dark level."""

import contextlib
import copy
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

import torchbh  # whose layers load torch only when they are first named
from torchbh.files import fields, images, labels
from torchbh.files.formats import nifti
from torchbh.files.frame import Array, Frame, Refusal, upright
from torchbh.jobs import ranks
from torchbh.jobs.groups import Groups
from torchbh.jobs.options import Options
from torchbh.plumbing.errors import describe


class SetupError(ValueError):
    """A fault that every file would share."""


class Form(NamedTuple):
    """What pictures must have in common to share a field."""

    channels: int
    height: int
    width: int

    @classmethod
    def of(cls, frame: Frame) -> "Form":
        return cls(frame.place.channels * frame.lights, *frame.pixels.shape[:2])

    def __str__(self) -> str:
        return f"{self.width} x {self.height} with {self.channels} channel(s)"


class Inputs:
    def __init__(self, options: Options, groups: Groups) -> None:
        self.options, self.max_pixels = options, options.max_pixels
        self.groups, self.group, self.fits_dark = groups, 0, options.dark == "fit"
        self.dark: Array | float = options.offset or 0.0  # a dark frame is (C, H, W)
        if isinstance(options.dark, Path):
            self.dark = fields.mean_frame(options.dark, self.max_pixels, self.channels)
            if not np.isfinite(self.dark).all():
                raise ValueError(f"the dark frame {options.dark} holds NaN or infinity")
        self.masks: list[Array] = []  # upright
        self._mask_header: Any = None  # if it is NIfTI
        if options.mask:
            self._read_masks(options.mask)
            if options.field and not options.baseline:
                options.tell(options.mask, "it has no effect, since --field leaves nothing to fit")
        self.unreadable: dict[Path, str] = {}

    @functools.cached_property
    def _first(self) -> tuple[int, int]:
        """The first picture's channels in pages of their own, and its colours."""
        for source in itertools.chain(*self.groups.values()):
            with contextlib.suppress(OSError, ValueError):
                frame = images.first_frame(source, self.max_pixels)
                return frame.place.channels, frame.lights
        return 1, 1

    @property
    def channels(self) -> int:
        """Those that lie in pages or files of their own, over all the groups."""
        return len(self.groups) * self._first[0]

    def of_group(self, number: int) -> "Inputs":
        own = copy.copy(self)
        own.group = number
        if isinstance(self.dark, np.ndarray) and isinstance(self.options.dark, Path):
            own.dark = own.own_part(self.dark, self.options.dark)
        return own

    def own_part(self, planes: Array, path: Path) -> Array:
        """Of (C, H, W) from that file, if it has channels for each group. Colours are no groups."""
        colours = self._first[1]
        if len(self.groups) < 2 or len(planes) != self.channels * colours:
            return planes
        if images.first_frame(path, self.max_pixels).lights not in (1, colours):
            return planes
        return np.split(planes, len(self.groups))[self.group]

    @functools.cached_property
    def layer(self) -> "torchbh.ShadingCorrection":
        names = ("per_channel", "white", "only_brighten", "max_gain", "exposure")
        given: dict[str, Any] = {name: getattr(self.options, name) or None for name in names}
        return self._loaded(functools.partial(torchbh.ShadingCorrection.pretrained, **given))

    @functools.cached_property
    def volume_layer(self) -> "torchbh.VolumeCorrection":
        return self._loaded(torchbh.VolumeCorrection.pretrained)

    @functools.cached_property
    def page_layer(self) -> "torchbh.PageCorrection":
        # Beside `--white` it only looks on, and `--weights` are not its own.
        own = self.options.page
        return self._loaded(lambda path: torchbh.PageCorrection.pretrained(path if own else None))

    def _loaded(self, load: Callable[[Path | None], Any]) -> Any:
        from torchbh.plumbing.devices import named_device

        try:
            device = named_device(self.options.device)
            return load(self.options.weights).to(device)
        except (OSError, ValueError) as error:
            raise SetupError(describe(error)) from error

    def mask(self, z: int = 0) -> Array | None:
        """Upright. A mask of one page serves every slice."""
        if not self.masks:
            return None
        if z >= len(self.masks) > 1:
            raise Refusal(f"the mask has {len(self.masks)} slices, but the volume has more")
        return self.masks[min(z, len(self.masks) - 1)]

    def placed_on(self, frame: Frame) -> "Inputs":
        """With a NIfTI mask laid out as the volume of this frame is."""
        path, header = self.options.mask, self._mask_header
        if path is None or header is None or frame.format != "nifti":
            return self
        if not nifti.is_placed(header) and nifti.is_placed(frame.native.header):
            self.options.tell(path, "its affine is the identity, so it is placed by index")
            return self
        own = copy.copy(self)
        own.masks = list(nifti.laid_out_as(frame.native.header, np.array(self.masks), header))
        return own

    def dark_of(self, frame: Frame) -> Array | float:
        """A dark frame is (H, W, channels)."""
        if not isinstance(self.dark, np.ndarray):
            return self.dark
        planes = channels_for(frame, self.dark, f"the dark frame {self.options.dark}")
        return np.moveaxis(planes, 0, -1)

    def dark_suits(self, planes: Array) -> bool:
        """Whether the dark level can be taken from (C, H, W)."""
        return np.shape(self.dark) in ((), planes.shape, (1, *planes.shape[1:]))

    def frames(self, sources: Iterable[Path]) -> Iterator[tuple[Path, Frame]]:
        """Each frame that is to be corrected. Files that fail are kept in `unreadable`."""
        hidden = self.options.quiet or not ranks.leads()
        for source in tqdm(sources, "reading", unit="file", disable=hidden or None, delay=1):
            try:
                named, frames = labels.read(source, self.max_pixels)
                yield from ((source, frame) for frame in frames if not (named or frame.passive))
            except (OSError, Refusal) as error:
                self.unreadable[source] = describe(error)

    def check_all(self, sources: Iterable[Path], check: Callable[[Frame], object]) -> None:
        for source, frame in self.frames(sources):
            with images.naming(source):
                check(frame)

    def _read_masks(self, path: Path) -> None:
        frames = list(images.pictures(path, self.max_pixels))
        self.masks = [upright(frame.grey() > 0, frame.orientation) for frame in frames]
        if not any(mask.any() for mask in self.masks):
            raise ValueError(f"the mask {path} is all black, which leaves out every pixel")
        self._mask_header = frames[0].native.header if frames[0].format == "nifti" else None


def channels_for(frame: Frame, planes: Array, name: str) -> Array:
    """The frame's part of (C, H, W). A single channel serves all."""
    form, found = Form.of(frame), Form(*planes.shape)
    if found not in (form, form._replace(channels=1)):
        raise Refusal(f"it is {form}, but {name} is {found}")
    first = frame.place.channel * frame.lights
    return planes if len(planes) == 1 else planes[first : first + frame.lights]
