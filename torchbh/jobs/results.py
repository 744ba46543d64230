"""All that is written for one file: its corrected frames, their field, and a comparison."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchbh.files import background, correction, fields, images, strips
from torchbh.files.estimation import Light
from torchbh.files.formats.tiff import stacks
from torchbh.files.frame import Frame
from torchbh.files.preview import side_by_side
from torchbh.jobs.baselines import Table
from torchbh.jobs.lighting import Lighting, Note
from torchbh.jobs.options import Options
from torchbh.jobs.plan import Job

NOTICEABLE_CLIPPING = 0.002
_CLIPPED = "{:.1%} of the values, or of the light, were clipped; --float keeps them"
_COPIED = "a page in black and white has no shades to correct, and is copied"
_OWN_FIELDS = (
    "each page got a field of its own, which changes how they compare; "
    "for measurements, add --shared"
)


def write(job: Job, read: Iterator[Frame], lighting: Lighting, table: Table | None) -> list[str]:
    """Returns the notes."""
    source, outputs, options = job.source, job.outputs, lighting.inputs.options
    notes: list[str] = []
    clipped, corrected, writers = 0.0, 0, {}
    shared = lighting.whole if "field" in outputs else None
    wanted = outputs.keys() - ({"field"} if shared else set())
    with contextlib.ExitStack() as stack:
        for frame, light in _lit(job, read, lighting, table, notes.append):
            if (
                not outputs
            ):  # it was done before, and only its levels, or a video's state, are wanted
                continue
            frames = {"image": frame}
            if light is not None:
                frames, share = _results(frame, light, wanted, options)
                clipped, corrected = max(clipped, share), corrected + (not frame.passive)
            if "comparison" in frames:  # it shows one frame
                wanted.remove("comparison")
            for name in (name for name in outputs if name in frames):
                if name not in writers:
                    kept = _kept_format(job, options) if name == "image" else None
                    writers[name] = stack.enter_context(images.writer(outputs[name], kept))
                writers[name](frames[name])
            notes += frame.notes
            if frame.passive and frame.pixels.size:
                notes.append(_COPIED)
    if shared:
        fields.write(outputs["field"], *shared)

    if clipped > NOTICEABLE_CLIPPING and not (options.white or options.page):
        notes.append(_CLIPPED.format(clipped))
    if corrected > 1 and lighting.by_frame(source) and not options.video:
        notes.append(_OWN_FIELDS)
    return [*notes, *(_on_its_name(source, outputs["image"]) if "image" in outputs else ())]


def _lit(
    job: Job, frames: Iterator[Frame], lighting: Lighting, table: Table | None, note: Note
) -> Iterator[tuple[Frame, Light | None]]:
    lamp, number = lighting.of(job.source, note), 0
    for frame in frames:
        if not frame.pixels.size:  # a mask or a reduced copy, which the writer sees to
            yield frame, None
            continue
        if frame.passive:
            light = Light(torch.ones(()).expand(1, *frame.pixels.shape[:2]))
        else:
            light = lamp(frame, number)
        if table is not None and not frame.passive:
            levels = background.levels(frame, light, lighting.inputs.mask())
            table.add(job.name, number, frame, levels)
            light = light._replace(baseline=levels)
        yield frame, light
        number += 1


def _results(
    frame: Frame, light: Light, wanted: set[str], options: Options
) -> tuple[dict[str, Frame], float]:
    """The result with the other frames that are wanted, and the share of clipped values."""
    result, clipped = frame, 0.0
    if not frame.passive:
        result, clipped = correction.divide(
            frame, light, as_float=options.as_float, subtract_dark=options.subtract_dark
        )
    frames = {"image": result}
    middle = frame.format != "nifti" or frame.place.z == frame.native.depth // 2
    compared = "comparison" in wanted and middle
    if compared or "field" in wanted:
        field = field_frame(frame, light)
    if "field" in wanted:
        frames["field"] = field
    if compared:
        frames["comparison"] = side_by_side(frame, field.pixels, result)
    return frames, clipped


@torch.inference_mode()
def field_frame(frame: Frame, light: Light) -> Frame:
    """The field as a float32 picture, stored as the frame is."""
    channels = len(light.field if isinstance(light.field, Tensor) else light.field[0])
    pixels = np.empty((*frame.pixels.shape[:2], channels), np.float32)
    for rows, strip in strips.of(light.field, frame, light.dark, channels):
        pixels[rows] = strip.cpu().numpy()
    if frame.format == "nifti":  # under the volume's header, it lies in the same space
        return dataclasses.replace(frame, pixels=pixels, slope=1.0, intercept=0.0, notes=[])
    return Frame(
        pixels,
        "rgb" if channels == 3 else "grey",
        count=frame.count,
        dpi=frame.dpi,
        orientation=frame.orientation,
        exif=fields.label(frame.orientation),
    )


def _kept_format(job: Job, options: Options) -> str | None:
    """A file that keeps its suffix keeps its format too, whatever that suffix says."""
    own, same = images.format_of(job.source), job.outputs["image"].suffix == job.source.suffix
    return own if same and images.is_written(own) and not options.as_float else None


def _on_its_name(source: Path, result: Path) -> Iterator[str]:
    if not images.is_written(own := images.format_of(source)):
        yield f"{own.upper()} is not written; see {result.name}"
    if result.name != source.name and (companion := stacks.companion(source)):
        yield f"{companion}, which describes its set, does not know it by the new name"
