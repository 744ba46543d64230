"""Where a frame's field comes from, if from its own file: the frame, its tiles, or its volume."""

import collections
from collections.abc import Callable
from pathlib import Path

import torch

from torchbh.files import estimation, images, instruments, mosaics, reduction
from torchbh.files.estimation import Light
from torchbh.files.frame import Array, Frame, Refusal
from torchbh.jobs import advice
from torchbh.jobs.inputs import Inputs
from torchbh.plumbing.devices import device_of
from torchbh.vision.field import SmoothField
from torchbh.vision.mosaic import Grid
from torchbh.vision.steady import Steady

Lamp = Callable[[Frame, int], Light]  # given a frame, and its number among the pictures
Note = Callable[[str], None]


class Lighting:
    """A field for each frame, or for each volume."""

    whole: tuple[Array, Array] | None = None  # the field and dark frame, if one serves all

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self._folder: Path | None = None
        self._videos: dict[tuple[object, ...], Steady] = {}  # of that folder: one for each channel

    def by_frame(self, source: Path) -> bool:
        options = self.inputs.options
        return bool(options.tiles) or not (options.volume or images.format_of(source) == "nifti")

    def of(self, source: Path, note: Note) -> Lamp:
        options = self.inputs.options
        if not self.by_frame(source):
            if flag := options.given("white", "page", "only_brighten", "exposure", "video"):
                raise Refusal(f"{flag} is for pages, not for volumes; save those as TIFF")
            return self._volumes(source)
        return self._mosaics(note) if options.tiles else self._pictures(source, note)

    def _pictures(self, source: Path, note: Note) -> Lamp:
        inputs, options = self.inputs, self.inputs.options
        layer = inputs.page_layer if options.page else inputs.layer
        if source.parent != self._folder:
            self._folder, self._videos = source.parent, {}
        named = instruments.channel(source.name)

        def lamp(frame: Frame, number: int) -> Light:
            opens, steady = number == 0, None
            if options.video:
                video = named and named[1], frame.place.channel, frame.place.position
                opens = video not in self._videos
                steady = self._videos.setdefault(video, Steady(layer))
            dark = inputs.dark_of(frame)
            light = estimation.estimate(steady or layer, frame, inputs.mask(), dark)
            if options.page:
                return estimation.limited(light, options.max_gain)
            for advised in advice.notes(inputs, frame, light) if opens else ():
                note(advised)
            return light

        return lamp

    def _mosaics(self, note: Note) -> Lamp:
        """Frames of one size share the grid of the first."""
        inputs, given = self.inputs, self.inputs.options.tiles
        pitch = None if given == "auto" else given
        grids: dict[tuple[int, ...], Grid] = {}

        def lamp(frame: Frame, _: int) -> Light:
            size, dark = frame.pixels.shape[:2], inputs.dark_of(frame)
            if size not in grids:
                grids[size] = grid = mosaics.grid_of(frame, dark, pitch)
                if pitch is None:
                    (down, across), top, left = grid.pitch, grid.down[0], grid.across[0]
                    note(f"its tiles are {down:.5g}x{across:.5g}, from row {top} and column {left}")
            return mosaics.estimate(inputs.layer, frame, inputs.mask(), dark, grids[size])

        return lamp

    def _volumes(self, source: Path) -> Lamp:
        """One field for each channel and position, from the mean over time."""
        inputs, options = self.inputs, self.inputs.options
        inputs = inputs.placed_on(images.first_frame(source)) if inputs.masks else inputs
        layer = inputs.volume_layer
        sums: dict[tuple[int, int], dict[int, torch.Tensor]] = collections.defaultdict(dict)
        sizes: dict[tuple[int, int], tuple[int, ...]] = {}
        for frame in images.read_frames(source, inputs.max_pixels):
            if frame.passive:
                continue
            key, z = (frame.place.position, frame.place.channel), frame.place.z
            if sizes.setdefault(key, frame.pixels.shape) != frame.pixels.shape:
                raise Refusal("its slices differ in size, so they are no volume")
            apart = frame.model == "grey" or options.per_channel
            mask, dark, side = inputs.mask(z), inputs.dark_of(frame), layer.layer.side
            lit, coverage, unit = reduction.view(frame, mask, dark, per_channel=apart, side=side)
            sums[key][z] = torch.stack([lit * unit.float(), coverage]) + sums[key].get(z, 0)

        grids = {}
        for key, slices in sums.items():
            if len(slices) < 2 and options.volume:
                raise Refusal("it has no z axis; leave out --volume, or use --shared")
            if inputs.masks and len(inputs.masks) not in (1, len(slices)):
                raise Refusal(
                    f"the mask has {len(inputs.masks)} slices, and the volume {len(slices)}"
                )
            order = sorted(slices)
            lit, count = torch.stack([slices[z] for z in order], 2).to(device_of(layer))
            with torch.inference_mode():
                counted = count > 0.5 * count.max()
                volume = torch.where(counted, lit / count, torch.nan)
                found = layer.grids(volume, counted if inputs.masks else None)
            grids[key] = dict(zip(order, found.unbind(1), strict=True))

        def lamp(frame: Frame, _: int) -> Light:
            grid = grids[frame.place.position, frame.place.channel][frame.place.z]
            least = 1 / options.max_gain if options.max_gain else 0.0
            return Light(SmoothField(grid, least), inputs.dark_of(frame))

        return lamp
