"""What it costs a forward pass to check the stored factor against the dictionaries' values."""

import functools

import torch

from benchmarks.exact.problems import draw
from benchmarks.timing import hardware, typical
from torchbh import BranchHull


@torch.no_grad()
def main() -> None:
    print(hardware())
    for size in ((1, 140, 200, 10), (64, 140, 200, 10), (1, 1000, 2000, 10)):
        y, B, C, t = (v.float() for v in draw(*size, "cpu"))
        net = BranchHull(B, C)
        whole = typical(functools.partial(net, y, t))
        check = typical(functools.partial(net._usable_factors, y))
        print("{} problem(s), L = {}, K = N = {}:".format(*size), f"{check / whole:.1%}")


if __name__ == "__main__":
    main()
