"""What the commands share."""

import sys
from pathlib import Path

from tqdm import tqdm


def tell(source: Path, message: str, kind: str = "note") -> None:
    """One line on stderr, above any progress bar."""
    tqdm.write(f"torchbh: {kind}: {source}: {message.removeprefix(f'{source}: ')}", file=sys.stderr)
