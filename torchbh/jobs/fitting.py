"""One field for many files, as `torchbh fit` and `correct --shared` find it."""

import collections
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchbh.files import images, reduction
from torchbh.files.frame import Array, Frame, Refusal
from torchbh.jobs import ranks
from torchbh.jobs.inputs import Form, Inputs
from torchbh.vision import likeness
from torchbh.vision.field import View
from torchbh.vision.survey import Survey, check_counted


def fit(inputs: Inputs, sources: list[Path]) -> tuple[Array, Array]:
    """The field and the dark frame of all the frames, each (C, H, W)."""
    surveys: dict[int, Survey] = {}
    first, sketches = None, Sketches()
    for source, frame in inputs.frames(sources):
        first = first or (source, Form.of(frame), frame.lights)
        with images.naming(source):
            if frame.format == "nifti":
                raise Refusal("a NIfTI volume gets a field of its own; leave out --shared")
            if (Form.of(frame), frame.lights) != first[1:]:
                raise Refusal(
                    f"it is {Form.of(frame)}, but {first[0]} is {first[1]}; "
                    "pictures that share a field must be alike"
                )
            view = view_of(frame, inputs)
        sketches.add(source, frame, view)
        surveys.setdefault(frame.place.channel, Survey(inputs.layer)).add(view)
    if first is None:
        causes = "".join(f"; {path}: {cause}" for path, cause in inputs.unreadable.items())
        raise ValueError(f"there is no picture to fit a field to{causes[:300]}")
    check_counted(*surveys.values())
    if (pair := sketches.two_lights()) and ranks.leads():
        inputs.options.tell(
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


def view_of(frame: Frame, inputs: Inputs) -> View:
    return reduction.view(frame, inputs.mask(), inputs.dark_of(frame), per_channel=True)


class Sketches:
    """Of each file's first picture in each channel, to tell whether they share a light."""

    def __init__(self) -> None:
        self.channels: dict[int, dict[Path, np.ndarray]] = collections.defaultdict(dict)

    def add(self, source: Path, frame: Frame, view: View) -> None:
        if source not in (known := self.channels[frame.place.channel]):
            known[source] = likeness.sketch(view).numpy().copy()

    def two_lights(self) -> list[Path]:
        """A file of each, if there are two."""
        for files, sketches in self._stacked():
            if pair := likeness.two_lights(sketches):
                return [files[index] for index in sorted(pair)]
        return []

    def stranger(self, new: set[Path]) -> Path | None:
        """One of these files, if they have another light than the rest."""
        for files, sketches in self._stacked():
            among = sketches.new_tensor([file in new for file in files]).bool()
            if (index := likeness.stranger(sketches, among)) is not None:
                return files[index]
        return None

    def _stacked(self) -> list[tuple[list[Path], Tensor]]:
        return [([*v], torch.from_numpy(np.stack([*v.values()]))) for v in self.channels.values()]
