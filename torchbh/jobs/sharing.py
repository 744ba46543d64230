"""Fields that serve many files: given, or fitted and kept, and one for each group."""

import hashlib
import os
import re
from pathlib import Path

import numpy as np
import torch

from torchbh.files import fields, images
from torchbh.files.estimation import Light
from torchbh.files.frame import Array, Frame, Refusal
from torchbh.jobs import fitting, groups, plan, ranks
from torchbh.jobs.inputs import Inputs, channels_for
from torchbh.jobs.lighting import Lamp, Lighting, Note
from torchbh.jobs.options import Options
from torchbh.plumbing.devices import named_device

KEPT_FIELD = ".torchbh-shared"  # in the output folder, for --resume and the other ranks


def choose(inputs: Inputs, jobs: list[plan.Job]) -> dict[Path, Lighting]:
    """The lighting of each file. Whatever does not fit is refused before anything is written."""
    options, found = inputs.options, inputs.groups
    chosen: dict[Path, Lighting] = {}
    if len(found) > 1 and options.shared and ranks.leads():
        options.tell(options.inputs[0], groups.described(found))
    for number, (name, sources) in enumerate(found.items()):
        own = inputs.of_group(number)
        if options.field is None:
            members = set(sources)
            lighting = _shared(own, name, [job for job in jobs if job.source in members])
        else:
            lighting = _given(own, options.field, name, sources)
            own.check_all(sources, lighting.check)
        chosen |= dict.fromkeys(sources, lighting)
    return chosen


class _Given(Lighting):
    """Fields (frames, C, H, W) that are known beforehand. One frame of them serves all."""

    def __init__(self, inputs: Inputs, found: Array, name: str) -> None:
        super().__init__(inputs)
        if not (np.isfinite(found).all() and found.min() > 0):
            raise ValueError(f"{name} must be finite and above zero everywhere")
        if max_gain := inputs.options.max_gain:
            found = found.clip(1 / max_gain)
        self.found, self.name, self.device = found, name, named_device(inputs.options.device)
        dark = np.asarray(inputs.dark)
        if dark.ndim and dark.shape[1:] != found.shape[2:]:
            raise ValueError(f"the dark frame {inputs.options.dark} has not the size of {name}")
        if len(found) == 1:
            field, dark = np.broadcast_arrays(found[0], dark)
            self.whole = field, dark

    def check(self, frame: Frame) -> None:
        self.inputs.dark_of(frame)
        channels_for(frame, self.found[0], self.name)
        if len(self.found) not in (1, count := frame.count - frame.asides):
            raise Refusal(
                f"it has {count} page(s), but {self.name} holds one for each of "
                f"{len(self.found)}; `torchbh fit` makes a field for all"
            )

    def by_frame(self, source: Path) -> bool:
        return False

    def of(self, source: Path, note: Note) -> Lamp:
        def lamp(frame: Frame, number: int) -> Light:
            field = channels_for(frame, self.found[number % len(self.found)], self.name)
            return Light(torch.from_numpy(field).to(self.device), self.inputs.dark_of(frame))

        return lamp


def _given(inputs: Inputs, path: Path, group: str, sources: list[Path]) -> _Given:
    """A field file, or a blank frame. A dark level that is given replaces the file's."""
    options = inputs.options
    if not fields.is_blank(path, inputs.max_pixels):
        found, dark = fields.read(path, inputs.max_pixels)
        part = _part(inputs.options, path, group, sources[0], found.shape[1])
        if dark is None and len(found) == inputs.channels > 1 and not fields.is_marked(path):
            found = found.reshape(1, -1, *found.shape[2:])  # another tool's, with a page for each
        if dark is not None and options.offset is None and not options.dark:
            inputs.dark = dark[part] if part else inputs.own_part(dark, path)
        found = found[:, part] if part else np.stack([inputs.own_part(v, path) for v in found])
        name = f"the field {path}"
    else:
        blank = inputs.own_part(fields.mean_frame(path, inputs.max_pixels, inputs.channels), path)
        if not inputs.dark_suits(blank):
            raise ValueError(f"the dark frame {options.dark} has not the form of {path}")
        found, name = fields.from_blank(blank - inputs.dark, path)[None], f"the blank frame {path}"
    if not fields.is_marked(path):  # it was measured, and may have dead pixels
        found, unlit = fields.revived(found)
        if unlit and ranks.leads():
            options.tell(path, f"{unlit:,} value(s) got no light; the pictures keep theirs there")
    return _Given(inputs, found, name)


def _part(options: Options, path: Path, group: str, source: Path, channels: int) -> slice | None:
    """The group's channels in a file that was fitted to several groups."""
    known = fields.about(path).get("groups", [])
    if len(known) == 1 and group and known[0] not in ("", group):
        options.tell(path, f"it was fitted to {known[0]}, and is applied to {group} too")
    if len(known) < 2:
        return None
    if group not in known and groups.pooled(group) in filter(None, known):
        options.tell(path, f"it has one field for all of {groups.pooled(group)}, also for {group}")
        group = groups.pooled(group)
    if group not in known:
        raise ValueError(f"{path} holds fields for {', '.join(known)}, and none for {source}")
    each = channels // len(known)
    return slice(each * known.index(group), each * (known.index(group) + 1))


def _shared(inputs: Inputs, group: str, jobs: list[plan.Job]) -> _Given:
    """Fitted once, and kept beside the results, so that the rest get the very same."""
    options, leads = inputs.options, ranks.leads()
    sources = list(dict.fromkeys(job.source for job in jobs))
    begun = not options.overwrite and any(job.outputs["image"].exists() for job in jobs)
    kept = None if options.names_one_file else _kept(options.output, group, begun)
    reuse = kept is not None and begun and kept.exists()
    ranks.meet(f"looked {group}")
    waits = kept is not None and ranks.can_meet() and not leads
    if not reuse and not waits:
        field, dark = fitting.fit(inputs, sources)
        if kept is not None and leads:
            names = [_digest(job.name.as_posix()) for job in jobs]
            fields.write(kept, field, dark, {"files": names})
            if begun and options.resume:
                options.tell(kept, "it was missing, so earlier results may have another field")
    ranks.meet(f"fitted {group}")
    if kept is not None and (reuse or waits):
        (field,), stored = fields.read(kept, inputs.max_pixels)
        assert stored is not None
        if not inputs.fits_dark and not (
            inputs.dark_suits(stored) and np.allclose(stored, inputs.dark)
        ):
            raise ValueError(f"the results in {options.output} were begun with another dark level")
        dark = stored
    inputs.dark = dark
    lighting = _Given(inputs, field[None], "the shared field")
    if kept is not None and reuse:
        _check_newcomers(lighting, jobs, set(fields.about(kept).get("files", ())))
    return lighting


def _kept(folder: Path, group: str, begun: bool) -> Path:
    """Results that were begun with one field for several groups go on with it, where it suits."""

    def path(name: str) -> Path:
        tag = name if re.fullmatch(r"[a-z0-9]*", name) else _digest(name)
        return folder / f"{KEPT_FIELD}{'-' * bool(tag)}{tag}.tif"

    tried = map(path, (group, groups.pooled(group), "") if begun else ())
    return next(filter(Path.exists, tried), path(group))


def _check_newcomers(lighting: _Given, jobs: list[plan.Job], fitted: set[str]) -> None:
    """Files that the kept field was not fitted to must have its light."""
    inputs, sketches = lighting.inputs, fitting.Sketches()
    undone = [job for job in jobs if not job.outputs["image"].exists()]
    new = {job.source for job in undone if _digest(job.name.as_posix()) not in fitted}
    for source, frame in inputs.frames([job.source for job in jobs]):
        with images.naming(source):
            lighting.check(frame)
            if new:
                sketches.add(source, frame, fitting.view_of(frame, inputs))
    if (stranger := sketches.stranger(new)) is not None:
        raise ValueError(
            f"{stranger} seems lit otherwise than the results in {inputs.options.output}; "
            "give such files another output folder, or begin again with --group and --overwrite"
        )


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:10]
