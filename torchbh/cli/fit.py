"""`torchbh fit`, and the fit that `correct --shared` begins with."""

import argparse
import collections
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchbh.cli import common, groups, plan, ranks
from torchbh.cli.inputs import Form, Inputs
from torchbh.files import fields, images, preview
from torchbh.files.page import Array, Page, Refusal

if TYPE_CHECKING:
    from torch import Tensor

    from torchbh.vision.field import View


def run(arguments: argparse.Namespace) -> int:
    output, picture = arguments.output, plan.beside(arguments.output, ".png")
    fields.check_name(output)
    if ranks.place()[0]:  # one rank is enough
        return 0
    # An earlier run may have left its field in the folder.
    earlier = output.is_file() and fields.is_marked(output)
    own = {path.resolve() for path in (output, picture) if earlier}
    sources = {path: name for path, name in plan.find(arguments)[0] if path.resolve() not in own}
    for path in (output, picture):
        for source in [*sources, *plan.also_read(arguments)] if path.exists() else ():
            common.check_output(path, source, overwrite=arguments.overwrite)

    inputs = Inputs(arguments, found := groups.grouped(sources, arguments.group))
    if len(found) > 1:
        common.tell(arguments.inputs[0], groups.described(found))
    parts = [fit(inputs.of_group(n), members) for n, members in enumerate(found.values() or [[]])]
    if len({field.shape for field, _ in parts}) > 1:
        raise ValueError("the groups differ in size or channels; fit each alone, with --exclude")
    field, dark = map(np.concatenate, zip(*parts, strict=True))
    fields.write(output, field, dark, {"groups": list(found), "pattern": arguments.group})
    with images.writer(picture) as write:
        write(preview.fields(field))
    for source, cause in inputs.unreadable.items():
        common.tell(source, f"{cause}; the field is fitted without it", "error")
    ranges = ", ".join(f"{v.min():.2f} to {v.max():.2f}" for v in field)
    levels = ", ".join(f"{v.mean():.4g}" for v in dark)
    print(f"wrote {output} and {picture}: field {ranges}; dark level {levels}")
    return 1 if inputs.unreadable else 0


def fit(inputs: Inputs, sources: list[Path]) -> tuple[Array, Array]:
    """The field and the dark frame of all the pages, each (C, H, W)."""
    import torch

    from torchbh.vision.survey import Survey, check_counted

    surveys: dict[int, Survey] = {}
    first, sketches = None, Sketches()
    for source, page in inputs.pages(sources):
        first = first or (source, Form.of(page), page.lights)
        with images.naming(source):
            if page.format == "nifti":
                raise Refusal("a NIfTI volume gets a field of its own; leave out --shared")
            if (Form.of(page), page.lights) != first[1:]:
                raise Refusal(
                    f"it is {Form.of(page)}, but {first[0]} is {first[1]}; "
                    "pictures that share a field must be alike"
                )
            view = inputs.view(page)
        sketches.add(source, page, view)
        surveys.setdefault(page.place.channel, Survey(inputs.layer)).add(view)
    if first is None:
        causes = "".join(f"; {path}: {cause}" for path, cause in inputs.unreadable.items())
        raise ValueError(f"there is no picture to fit a field to{causes[:300]}")
    check_counted(*surveys.values())
    if (pair := sketches.two_lights()) and not ranks.place()[0]:
        common.tell(
            pair[0], f"it seems to have another light than {pair[1]}; --group fits each set its own"
        )

    _, form, lights = first
    field = np.ones(form, np.float32)
    dark = np.broadcast_to(inputs.dark, form).astype(np.float32)
    for channel, survey in surveys.items():
        part = slice(channel * lights, (channel + 1) * lights)
        with torch.inference_mode():
            found = survey.fit(form.height, form.width, fits_dark=inputs.fits_dark)
        field[part], dark[part] = found[0].cpu().numpy(), dark[part] + found[1].cpu().numpy()
    return field, dark


class Sketches:
    """Of each file's first picture in each channel, to tell whether they share a light."""

    def __init__(self) -> None:
        self.channels: dict[int, dict[Path, np.ndarray]] = collections.defaultdict(dict)

    def add(self, source: Path, page: Page, view: "View") -> None:
        from torchbh.vision import likeness

        if source not in (known := self.channels[page.place.channel]):
            known[source] = likeness.sketch(view).numpy().copy()

    def two_lights(self) -> list[Path]:
        """A file of each, if there are two."""
        from torchbh.vision import likeness

        for files, sketches in self._stacked():
            if pair := likeness.two_lights(sketches):
                return [files[index] for index in sorted(pair)]
        return []

    def stranger(self, new: set[Path]) -> Path | None:
        """One of these files, if they have another light than the rest."""
        from torchbh.vision import likeness

        for files, sketches in self._stacked():
            among = sketches.new_tensor([file in new for file in files]).bool()
            if (index := likeness.stranger(sketches, among)) is not None:
                return files[index]
        return None

    def _stacked(self) -> list[tuple[list[Path], "Tensor"]]:
        import torch

        return [([*v], torch.from_numpy(np.stack([*v.values()]))) for v in self.channels.values()]
