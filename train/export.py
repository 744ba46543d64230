"""Turn a training checkpoint into a weights file that loads without Lightning."""

import argparse
import sys
from pathlib import Path

from torchbh import weights

CHECKPOINT_KEY = "torchbh"


def export(checkpoint: Path, output: Path) -> None:
    if output.exists() and output.samefile(checkpoint):
        raise ValueError(f"{output} is the checkpoint itself; choose another output")
    contents = weights.read(checkpoint).get(CHECKPOINT_KEY)
    if contents is None:
        raise ValueError(f"{checkpoint} is not a checkpoint that `python -m train fit` wrote")
    weights.write(output, contents)


def main() -> None:
    parser = argparse.ArgumentParser("python -m train export", description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True, help="the weights file")
    arguments = parser.parse_args(sys.argv[2:])
    export(arguments.checkpoint, arguments.output)
    print(f"wrote {arguments.output}")
