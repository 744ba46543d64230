"""Weights files: a versioned dictionary of plain values and tensors, which runs no code."""

import io
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import nn

from torchbh.plumbing.atomic import replacing
from torchbh.plumbing.devices import real_device

FORMAT = "torchbh-weights"
VERSION = 5  # earlier versions lack some keys of a config, and their defaults serve
Model = TypeVar("Model", bound=nn.Module)
PathLike = str | os.PathLike[str]


def pack(kind: str, config: dict[str, Any], model: nn.Module) -> dict[str, Any]:
    """What `load` needs to build `model` again: its constructor's arguments and its state."""
    state = {name: value.detach().cpu().clone() for name, value in model.state_dict().items()}
    return {"format": FORMAT, "version": VERSION, "kind": kind, "config": config, "state": state}


def shipped(name: str) -> Path:
    """One of the files that come with the package."""
    return Path(__file__).parent.with_name("shipped") / name


def write(path: PathLike, contents: dict[str, Any]) -> None:
    with replacing(Path(path)) as file:
        torch.save(contents, file)


def load(path: PathLike, kind: str, build: Callable[..., Model]) -> Model:
    """Read a file of the given kind. `build` gets its state, then its config as keywords."""
    with real_device(torch.get_default_device()):
        return _load(path, kind, build)


def _load(path: PathLike, kind: str, build: Callable[..., Model]) -> Model:
    contents = read(path)
    if contents.get("format") != FORMAT:
        hint = "; convert it with `torchbh train export`" if "state_dict" in contents else ""
        raise ValueError(f"{path} is not a torchbh weights file{hint}")
    if contents.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has weights format version {contents.get('version')}, and this torchbh "
            f"reads up to version {VERSION}; upgrade torchbh"
        )
    if contents.get("kind") != kind:
        raise ValueError(f"{path} holds weights for {contents.get('kind')}, not for {kind}")
    try:
        state = contents["state"]
        if not all(value.isfinite().all() for value in state.values()):
            raise ValueError("it holds NaN or infinity")
        with torch.random.fork_rng(devices=[]):  # loading must not disturb the caller's seed
            model = build(state, **contents["config"])
        model.load_state_dict(state)
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {' '.join(str(error).split())}") from error
    return model


def read(path: PathLike) -> dict[str, Any]:
    """The dictionary in a file that `torch.save` wrote."""
    data = io.BytesIO(Path(path).read_bytes())
    try:
        with zipfile.ZipFile(data) as archive:  # torch.load does not verify the checksums
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("wrong checksum")
        data.seek(0)
        contents = torch.load(data, map_location="cpu", weights_only=True)
    except Exception as error:  # damage surfaces as many unrelated types
        raise ValueError(f"{path} is damaged, or is not a torchbh weights file") from error
    if not isinstance(contents, dict):
        raise ValueError(f"{path} is not a torchbh weights file")
    return contents


def chosen(path: PathLike | None, version: int | None, family: str, newest: int) -> PathLike:
    """The file that `pretrained(path, version=...)` means."""
    if path is not None and version is not None:
        raise ValueError("version chooses among the shipped weights; give it or path, not both")
    if version not in (None, *range(1, newest + 1)):
        raise ValueError(f"version must be from 1 to {newest}, got {version!r}")
    return shipped(f"{family}-{version or newest}.pt") if path is None else path
