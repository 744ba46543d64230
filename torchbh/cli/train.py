"""`torchbh train`: the repository's `train/`, from a checkout or from the installed package."""

import argparse
import importlib.util
import sys
from pathlib import Path

import torchbh


def run(arguments: argparse.Namespace) -> int:
    for name in ("lightning", "jsonargparse", "matplotlib", "torchvision"):
        if importlib.util.find_spec(name) is None:
            raise ValueError(f'training needs {name}: pip install "torchbh[train]"')
    # Configs and checkpoints name their classes `train.…`, so it is imported under that name.
    package = Path(torchbh.__file__).parent
    sys.path.insert(0, str(next(filter(_holds_train, (package / "recipes", package.parent)))))
    importlib.import_module("train.__main__").main(arguments.rest, "torchbh train")
    return 0


def _holds_train(folder: Path) -> bool:
    return (folder / "train" / "task.py").is_file()
