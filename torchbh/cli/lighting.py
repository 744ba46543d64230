"""Where each page's field comes from: the page itself, its volume, or a field for all."""

import argparse
import collections
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchbh.cli import common, fit, plan, ranks
from torchbh.cli.inputs import Inputs, channels_for
from torchbh.files import fields, images
from torchbh.files.page import Array, Page, Refusal

if TYPE_CHECKING:
    from torchbh.files.correction import Light

KEPT_FIELD = ".torchbh-shared.tif"  # in the output folder, for --resume and the other ranks
Lamp = Callable[[Page, int], "Light"]  # given a page, and its number among the pictures


def choose(arguments: argparse.Namespace, jobs: list[plan.Job]) -> "Lighting":
    """Whatever does not fit is refused here, before anything is written."""
    if arguments.dark == "fit" and not arguments.shared:
        raise ValueError("--dark fit needs many pictures under one light; add --shared")
    whole = arguments.shared or arguments.field or arguments.volume
    if arguments.white and whole:
        raise ValueError("--white scales each page by itself, so it needs a field for each page")
    if arguments.max_gain is not None and arguments.max_gain < 1:
        raise ValueError(f"--max-gain must be 1 or more, got {arguments.max_gain}")
    inputs = Inputs(arguments)
    jobs = [job for job in jobs if "image" in job.outputs]
    if arguments.shared:
        lighting: Lighting = _shared(inputs, jobs)
    elif arguments.field:
        lighting = _given(inputs, arguments.field)
    else:
        lighting = Lighting(inputs)
    if arguments.subtract_dark and arguments.offset is None and not np.ndim(inputs.dark):
        raise ValueError("--subtract-dark needs a dark level; give --offset or --dark")
    if not lighting.fitted and (arguments.shared or arguments.field or np.ndim(inputs.dark)):
        for source, page in inputs.pages([job.source for job in jobs]):
            with images.naming(source):
                lighting.check(page)
    return lighting


def even(page: Page) -> "Light":
    """A field of 1."""
    import torch

    from torchbh.files.correction import Light

    return Light(torch.ones(()).expand(1, *page.pixels.shape[:2]))


class Lighting:
    """A field for each page, or for each volume."""

    whole: tuple[Array, Array] | None = None  # the field and dark frame, if one serves all
    fitted = False  # to these very files, which are then known to suit it

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs

    def check(self, page: Page) -> None:
        self.inputs.dark_of(page)

    def by_page(self, source: Path) -> bool:
        return not self.inputs.arguments.volume and images.format_of(source) != "nifti"

    def of(self, source: Path) -> Lamp:
        return self._page if self.by_page(source) else self._volumes(source)

    def _page(self, page: Page, _: int) -> "Light":
        from torchbh.files import correction

        inputs = self.inputs
        return correction.estimate(inputs.layer, page, inputs.mask(), inputs.dark_of(page))

    def _volumes(self, source: Path) -> Lamp:
        """One field for each channel and position, from the mean over time."""
        import torch

        from torchbh.files import reduction
        from torchbh.files.correction import Light
        from torchbh.layers.shading.field import SmoothField

        inputs, arguments = self.inputs, self.inputs.arguments
        if arguments.white:
            raise Refusal("--white is for pages, not for volumes")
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


class _Given(Lighting):
    """Fields (pages, C, H, W) that are known beforehand. One page of them serves all."""

    def __init__(self, inputs: Inputs, found: Array, name: str) -> None:
        super().__init__(inputs)
        if not (np.isfinite(found).all() and found.min() > 0):
            raise ValueError(f"{name} must be finite and above zero everywhere")
        if max_gain := inputs.arguments.max_gain:
            found = found.clip(1 / max_gain)
        self.found, self.name, self.device = found, name, common.device(inputs.arguments.device)
        dark = np.asarray(inputs.dark)
        if dark.ndim and dark.shape[1:] != found.shape[2:]:
            raise ValueError(f"the dark frame {inputs.arguments.dark} has not the size of {name}")
        if len(found) == 1:
            field, dark = np.broadcast_arrays(found[0], dark)
            self.whole = field, dark

    def check(self, page: Page) -> None:
        super().check(page)
        channels_for(page, self.found[0], self.name)
        if len(self.found) not in (1, count := page.count - page.asides):
            raise Refusal(
                f"it has {count} page(s), but {self.name} holds one for each of "
                f"{len(self.found)}; `torchbh fit` makes a field for all"
            )

    def by_page(self, source: Path) -> bool:
        return False

    def of(self, source: Path) -> Lamp:
        import torch

        from torchbh.files.correction import Light

        def lamp(page: Page, number: int) -> Light:
            field = channels_for(page, self.found[number % len(self.found)], self.name)
            return Light(torch.from_numpy(field).to(self.device), self.inputs.dark_of(page))

        return lamp


def _given(inputs: Inputs, path: Path) -> _Given:
    """A field file, or a blank frame. A dark level that is given replaces the file's."""
    if not fields.is_blank(path, inputs.max_pixels):
        found, dark = fields.read(path, inputs.max_pixels)
        if dark is not None and inputs.arguments.offset is None and not inputs.arguments.dark:
            inputs.dark = dark
        return _Given(inputs, found, f"the field {path}")
    blank = fields.mean_frame(path, inputs.max_pixels)
    if not inputs.dark_suits(blank):
        raise ValueError(f"the dark frame {inputs.arguments.dark} has not the form of {path}")
    field, unlit = fields.from_blank(blank - inputs.dark, path)
    if unlit and not ranks.place()[0]:
        common.tell(path, f"{unlit:,} value(s) got no light; the pictures keep theirs there")
    return _Given(inputs, field[None], f"the blank frame {path}")


def _shared(inputs: Inputs, jobs: list[plan.Job]) -> _Given:
    """Fitted once, and kept beside the results, so that the rest get the very same."""
    arguments, leads = inputs.arguments, ranks.place()[0] == 0
    kept = None if plan.names_one_file(arguments) else arguments.output / KEPT_FIELD
    begun = not arguments.overwrite and any(job.outputs["image"].exists() for job in jobs)
    reuse = kept is not None and begun and kept.exists()
    ranks.meet("looked")
    waits = kept is not None and ranks.can_meet() and not leads
    if not reuse and not waits:
        field, dark = fit.fit(inputs, list(dict.fromkeys(job.source for job in jobs)))
        if kept is not None and leads:
            fields.write(kept, field, dark)
            if begun and arguments.resume:
                common.tell(kept, "it was missing, so earlier results may have another field")
    ranks.meet("fitted")
    if kept is not None and (reuse or waits):
        (field,), stored = fields.read(kept, inputs.max_pixels)
        assert stored is not None
        if not inputs.fits_dark and not (
            inputs.dark_suits(stored) and np.allclose(stored, inputs.dark)
        ):
            raise ValueError(
                f"the results in {arguments.output} were begun with another dark level"
            )
        dark = stored
    inputs.dark = dark
    lighting = _Given(inputs, field[None], "the shared field")
    lighting.fitted = not reuse
    return lighting
