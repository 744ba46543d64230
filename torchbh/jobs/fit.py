"""Fit a field to files, and write it with a picture of it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchbh.files import fields, images, preview
from torchbh.files.frame import Array
from torchbh.jobs import groups, plan
from torchbh.jobs.inputs import Inputs
from torchbh.jobs.options import Options
from torchbh.plumbing.atomic import check_output


class Fitted(NamedTuple):
    field: Array  # (C, H, W), with the channels of each group in turn
    dark: Array
    picture: Path
    unreadable: dict[Path, str]  # the files that it was fitted without, and why


def fit(options: Options) -> Fitted:
    output, picture = options.output, plan.beside(options.output, ".png")
    fields.check_name(output)
    # An earlier run may have left its field in the folder.
    earlier = output.is_file() and fields.is_marked(output)
    own = {path.resolve() for path in (output, picture) if earlier}
    sources = {path: name for path, name in plan.find(options)[0] if path.resolve() not in own}
    for path in (output, picture):
        for source in [*sources, *options.also_read] if path.exists() else ():
            check_output(path, source, overwrite=options.overwrite)
    inputs = Inputs(options, found := groups.grouped(sources, options.group))
    if len(found) > 1:
        options.tell(options.inputs[0], groups.described(found))

    from torchbh.jobs import fitting  # which loads torch, so the refusals above are quick

    parts = [fitting.fit(inputs.of_group(n), v) for n, v in enumerate(found.values() or [[]])]
    if len({field.shape for field, _ in parts}) > 1:
        raise ValueError("the groups differ in size or channels; fit each alone, with --exclude")
    field, dark = map(np.concatenate, zip(*parts, strict=True))
    fields.write(output, field, dark, {"groups": list(found), "pattern": options.group})
    with images.writer(picture) as write:
        write(preview.fields(field))
    return Fitted(field, dark, picture, inputs.unreadable)
