"""Where a page's field comes from, if from its own file: the page, its tiles, or its volume."""

import collections
import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from torchbh.cli import common
from torchbh.cli.inputs import Inputs
from torchbh.files import images
from torchbh.files.page import Array, Page, Refusal

if TYPE_CHECKING:
    from torchbh.files.correction import Light
    from torchbh.vision.mosaic import Grid

Lamp = Callable[[Page, int], "Light"]  # given a page, and its number among the pictures
Note = Callable[[str], None]
UNEVEN = 0.05  # the standard deviation of the log of paper that `--white` has left uneven


def even(page: Page) -> "Light":
    """A field of 1."""
    import torch

    from torchbh.files.correction import Light

    return Light(torch.ones(()).expand(1, *page.pixels.shape[:2]))


class Lighting:
    """A field for each page, or for each volume."""

    whole: tuple[Array, Array] | None = None  # the field and dark frame, if one serves all

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs

    def check(self, page: Page) -> None:
        self.inputs.dark_of(page)

    def check_all(self, sources: Iterable[Path]) -> None:
        for source, page in self.inputs.pages(sources):
            with images.naming(source):
                self.check(page)

    def by_page(self, source: Path) -> bool:
        arguments = self.inputs.arguments
        return bool(arguments.tiles) or not (
            arguments.volume or images.format_of(source) == "nifti"
        )

    def of(self, source: Path, note: Note) -> Lamp:
        arguments = self.inputs.arguments
        if not self.by_page(source):
            for flag in ("white", "page", "only-brighten"):
                if vars(arguments)[flag.replace("-", "_")]:
                    raise Refusal(f"--{flag} is for pages, not for volumes; save those as TIFF")
            return self._volumes(source)
        if arguments.tiles:
            return self._mosaics(note)
        return self._photographed if arguments.page else functools.partial(self._page, note)

    def _page(self, note: Note, page: Page, number: int) -> "Light":
        from torchbh.files import correction, mosaics

        inputs, dark = self.inputs, self.inputs.dark_of(page)
        light = correction.estimate(inputs.layer, page, inputs.mask(), dark)
        if number == 0 and inputs.arguments.white:
            if correction.unevenness(light, inputs.page_layer, page, inputs.mask()) > UNEVEN:
                note("the paper is still uneven; --page removes shadows")
        elif number == 0 and (pitch := mosaics.striking_pitch(page, dark)):
            size = "x".join(f"{round(v, 1):g}" for v in pitch)
            note(f"it looks stitched from tiles of {size}, whose pattern stays; add --tiles auto")
        if number == 0 and not inputs.arguments.white and (grey := correction.dimmed(page, light)):
            note(f"its clipped white goes down to {grey:.0f}; --only-brighten keeps it white")
        return light

    def _photographed(self, page: Page, _: int) -> "Light":
        from torchbh.files import correction

        inputs = self.inputs
        light = correction.estimate(inputs.page_layer, page, inputs.mask(), inputs.dark_of(page))
        return correction.limited(light, inputs.arguments.max_gain)

    def _mosaics(self, note: Note) -> Lamp:
        """Pages of one size share the grid of the first."""
        from torchbh.files import mosaics

        inputs, given = self.inputs, self.inputs.arguments.tiles
        grids: dict[tuple[int, ...], Grid] = {}

        def lamp(page: Page, _: int) -> "Light":
            size, dark = page.pixels.shape[:2], inputs.dark_of(page)
            if size not in grids:
                grids[size] = grid = mosaics.grid_of(page, dark, None if given == "auto" else given)
                if given == "auto":
                    (down, across), top, left = grid.pitch, grid.down[0], grid.across[0]
                    note(f"its tiles are {down:.5g}x{across:.5g}, from row {top} and column {left}")
            return mosaics.estimate(inputs.layer, page, inputs.mask(), dark, grids[size])

        return lamp

    def _volumes(self, source: Path) -> Lamp:
        """One field for each channel and position, from the mean over time."""
        import torch

        from torchbh.files import reduction
        from torchbh.files.correction import Light
        from torchbh.vision.field import SmoothField

        inputs, arguments = self.inputs, self.inputs.arguments
        inputs = inputs.placed_on(images.first_page(source)) if inputs.masks else inputs
        layer = inputs.volume_layer
        sums: dict[tuple[int, int], dict[int, torch.Tensor]] = collections.defaultdict(dict)
        sizes: dict[tuple[int, int], tuple[int, ...]] = {}
        for page in images.read_pages(source, inputs.max_pixels):
            if page.passive:
                continue
            key, z = (page.place.position, page.place.channel), page.place.z
            if sizes.setdefault(key, page.pixels.shape) != page.pixels.shape:
                raise Refusal("its slices differ in size, so they are no volume")
            apart = page.model == "grey" or arguments.per_channel
            lit, coverage, unit = reduction.view(
                page,
                inputs.mask(z),
                inputs.dark_of(page),
                per_channel=apart,
                side=layer.layer.side,
            )
            sums[key][z] = torch.stack([lit * unit.float(), coverage]) + sums[key].get(z, 0)

        grids = {}
        for key, slices in sums.items():
            if len(slices) < 2 and arguments.volume:
                raise Refusal("it has no z axis; leave out --volume, or use --shared")
            if inputs.masks and len(inputs.masks) not in (1, len(slices)):
                raise Refusal(
                    f"the mask has {len(inputs.masks)} slices, and the volume {len(slices)}"
                )
            order = sorted(slices)
            lit, count = torch.stack([slices[z] for z in order], 2).to(
                common.device(arguments.device)
            )
            with torch.inference_mode():
                counted = count > 0.5 * count.max()
                volume = torch.where(counted, lit / count, torch.nan)
                found = layer.grids(volume, counted if inputs.masks else None)
            grids[key] = dict(zip(order, found.unbind(1), strict=True))

        def lamp(page: Page, _: int) -> Light:
            grid = grids[page.place.position, page.place.channel][page.place.z]
            least = 1 / arguments.max_gain if arguments.max_gain else 0.0
            return Light(SmoothField(grid, least), inputs.dark_of(page))

        return lamp
