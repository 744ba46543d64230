"""What the commands share."""

import sys
from pathlib import Path

from tqdm import tqdm

from torchbh.plumbing.atomic import check_output  # noqa: F401
from torchbh.plumbing.errors import describe  # noqa: F401


def tell(source: Path, message: str, kind: str = "note") -> None:
    """One line on stderr, above any progress bar."""
    tqdm.write(f"torchbh: {kind}: {source}: {message.removeprefix(f'{source}: ')}", file=sys.stderr)


def device(name: str):  # type: ignore[no-untyped-def]
    from torchbh.plumbing.devices import named_device

    return named_device(name)
