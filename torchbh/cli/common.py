"""What the commands share."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import torch


class SetupError(ValueError):
    """A fault that every file would share."""


def describe(error: BaseException) -> str:
    """The cause, in one line."""
    if isinstance(error, MemoryError):
        return "out of memory"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(str(error).split()) or type(error).__name__


def tell(source: Path, message: str, kind: str = "note") -> None:
    """One line on stderr, above any progress bar."""
    from tqdm import tqdm

    tqdm.write(f"torchbh: {kind}: {source}: {message.removeprefix(f'{source}: ')}", file=sys.stderr)


def check_output(output: Path, source: Path | None, *, overwrite: bool) -> None:
    if output.is_dir():
        raise ValueError(f"{output} is a folder; give the name of a file")
    if output.exists() and source is not None and output.samefile(source):
        raise ValueError(f"{output} is the input, which is never overwritten")
    if output.exists() and not overwrite:
        raise ValueError(f"{output} exists; add --overwrite to replace it")


def device(name: str) -> "torch.device":
    """The named device, once it is known to work. Under torchrun, "cuda" is the rank's own GPU."""
    import torch

    try:
        if name == "cuda" and torch.cuda.device_count():
            name = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % torch.cuda.device_count()}"
        torch.zeros(1, device=name).cpu()
    except (AssertionError, ImportError, RuntimeError) as error:
        raise ValueError(f"--device {name} is not available: {describe(error)[:120]}") from error
    return torch.device(name)
