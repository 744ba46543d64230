"""Turn a training checkpoint into a weights file that loads without Lightning."""

import argparse
from pathlib import Path

from torchbh.plumbing import weights

CHECKPOINT_KEY = "torchbh"


def export(checkpoint: Path, output: Path) -> None:
    if output.exists() and output.samefile(checkpoint):
        raise ValueError(f"{output} is the checkpoint itself; choose another output")
    contents = weights.read(checkpoint).get(CHECKPOINT_KEY)
    if contents is None:
        raise ValueError(f"{checkpoint} is not a checkpoint that `torchbh train fit` wrote")
    weights.write(output, contents)


def main(argv: list[str], program: str) -> None:
    parser = argparse.ArgumentParser(f"{program} export", description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True, help="the weights file")
    arguments = parser.parse_args(argv)
    export(arguments.checkpoint, arguments.output)
    print(f"wrote {arguments.output}")
