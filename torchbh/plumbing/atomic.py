"""Writes that leave the whole file or none of it, and replace none unasked."""

import contextlib
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def check_output(output: Path, source: Path | None, *, overwrite: bool) -> None:
    if output.is_dir():
        raise ValueError(f"{output} is a folder; give the name of a file")
    if output.exists() and source is not None and output.samefile(source):
        raise ValueError(f"{output} is the input, which is never overwritten")
    if output.exists() and not overwrite:
        raise ValueError(f"{output} exists; add --overwrite to replace it")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block has ended without an error."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = f"its folder {error.filename} cannot be made ({error.strerror})"
        raise OSError(error.errno, cause, str(path)) from error
    # The name follows from the target's, so a later run clears what a killed one left.
    partial = path.with_name(f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}.partial")
    partial.unlink(missing_ok=True)
    try:
        with partial.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:  # a failed write has no file name, or one that the user never gave
        if error.strerror and error.filename in (None, str(partial)):
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)
