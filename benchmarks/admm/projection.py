"""The Newton route beside the companion route, on a million points."""

import argparse
import functools

import torch

from benchmarks.timing import fastest, hardware, table
from torchbh import project


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    torch.manual_seed(0)
    rows = []
    for dtype in (torch.float64, torch.float32):
        x, w, y, t = torch.randn(4, 1_000_000, dtype=dtype, device=device)
        run = functools.partial(project, x, w, y, t.sign())
        newton, companion = fastest(run, 10), fastest(functools.partial(run, "companion"), 10)
        rows.append(
            [dtype, f"{1e3 * newton:.0f}", f"{1e3 * companion:.0f}", f"{companion / newton:.1f}"]
        )
    print(
        hardware(device), table(["dtype", "Newton, ms", "Companion, ms", "Ratio"], rows), sep="\n\n"
    )


if __name__ == "__main__":
    main()
