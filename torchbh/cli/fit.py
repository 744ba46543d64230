"""`torchbh fit`, and the fit that `correct --shared` begins with."""

import argparse
from pathlib import Path

import numpy as np

from torchbh.cli import common, plan, ranks
from torchbh.cli.inputs import Form, Inputs
from torchbh.files import fields, images, preview
from torchbh.files.page import Array, Refusal


def run(arguments: argparse.Namespace) -> int:
    output, picture = arguments.output, plan.beside(arguments.output, ".png")
    fields.check_name(output)
    if ranks.place()[0]:  # one rank is enough
        return 0
    found = dict.fromkeys(source for source, _ in plan.find(arguments)[0])
    # An earlier run may have left its field in the folder.
    earlier = output.is_file() and fields.is_marked(output)
    own = {path.resolve() for path in (output, picture) if earlier}
    sources = [path for path in found if path.resolve() not in own]
    for path in (output, picture):
        for source in [*sources, *plan.also_read(arguments)] if path.exists() else ():
            common.check_output(path, source, overwrite=arguments.overwrite)

    inputs = Inputs(arguments)
    field, dark = fit(inputs, sources)
    fields.write(output, field, dark)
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

    from torchbh.files import reduction
    from torchbh.layers.shading.survey import Survey, check_counted

    surveys: dict[int, Survey] = {}
    first = None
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
            view = reduction.view(page, inputs.mask(), inputs.dark_of(page), per_channel=True)
        surveys.setdefault(page.place.channel, Survey(inputs.layer)).add(view)
    if first is None:
        causes = "".join(f"; {path}: {cause}" for path, cause in inputs.unreadable.items())
        raise ValueError(f"there is no picture to fit a field to{causes[:300]}")
    check_counted(*surveys.values())

    _, form, lights = first
    field = np.ones(form, np.float32)
    dark = np.broadcast_to(inputs.dark, form).astype(np.float32)
    for channel, survey in surveys.items():
        part = slice(channel * lights, (channel + 1) * lights)
        with torch.inference_mode():
            found = survey.fit(form.height, form.width, fits_dark=inputs.fits_dark)
        field[part], dark[part] = found[0].cpu().numpy(), dark[part] + found[1].cpu().numpy()
    return field, dark
