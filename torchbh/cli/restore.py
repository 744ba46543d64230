"""`torchbh restore`."""

import argparse
from pathlib import Path

from tqdm import tqdm

from torchbh.cli.common import tell
from torchbh.files.recordings import find_recordings
from torchbh.jobs.restore import Restoring, gain_path
from torchbh.network import BranchHull
from torchbh.plumbing.atomic import check_output
from torchbh.plumbing.devices import named_device
from torchbh.plumbing.errors import describe


def run(arguments: argparse.Namespace) -> int:
    sources, notes = find_recordings(arguments.input)
    targets = _targets(arguments.input, sources, arguments.output)
    inputs = {path.resolve() for path in (*sources, arguments.weights)}
    outputs = set(targets.values())
    for source, target in targets.items():
        if arguments.save_gain and gain_path(target) in outputs:
            raise ValueError(f"the gain of {source} and {gain_path(source)} would share an output")
        for path in (target, gain_path(target))[: 1 + arguments.save_gain]:
            kept = path if path.resolve() in inputs else source
            check_output(path, kept, overwrite=arguments.overwrite)
    net = BranchHull.pretrained(arguments.weights).to(named_device(arguments.device))
    for note in notes:
        tell(arguments.input, note)
    written = 0
    for source, target in tqdm(targets.items(), unit="file", disable=None, delay=1):
        job = Restoring(net, source)
        try:
            job.write(target, with_gain=arguments.save_gain)
        except (OSError, ValueError) as error:
            tell(source, describe(error), "error")
            continue
        written += 1
        for note in dict.fromkeys(job.notes):
            tell(source, note)
    print(f"restored {written} of {len(targets)} file(s) to {arguments.output}")
    return int(written < len(targets))


def _targets(given: Path, sources: list[Path], output: Path) -> dict[Path, Path]:
    if given.is_dir():
        if output.resolve().is_relative_to(given.resolve()):
            raise ValueError(f"{output} is in the input folder; choose one outside it")
        return {source: output / source.relative_to(given) for source in sources}
    if output.is_dir() or not output.suffix:
        return {given: output / given.name}
    if output.suffix.lower() != given.suffix.lower():
        raise ValueError(f"{output} must end in {given.suffix}, as the format is kept")
    return {given: output}
