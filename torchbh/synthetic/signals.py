"""Gains to put on real signals."""

import torch
from torch import Tensor

from torchbh.plumbing import checks
from torchbh.synthetic.sparse import Draws


def smooth_gains(B: Tensor, count: int, *, depth: float = 0.6, seed: int = 0) -> Tensor:
    """The h of `count` gains `B h` that have a mean of 1, and reach as far as `depth` from it.

    Args:
        B: (L, K), with columns that can make a constant, as cosines and polynomials can.

    Example:
        >>> from torchbh.dictionaries import dct
        >>> B = dct(100, 6)
        >>> (smooth_gains(B, 1) @ B.T - 1).abs().max()
        tensor(0.6000)
    """
    ones = torch.ones_like(checks.float_tensor("B", B, min_dims=2)[:, :1])
    constant = torch.linalg.solve(B.T @ B, B.T @ ones)[:, 0]
    if not torch.allclose(B @ constant, ones[:, 0], atol=1e-2):
        raise ValueError("the columns of B must be able to make a constant gain")
    h = Draws(count, seed, B).normal(B.shape[1])
    h = h - (h @ B.T).mean(-1, keepdim=True) * constant
    reach = (h @ B.T).abs().amax(-1, keepdim=True)
    return constant + h * torch.where(reach > 1e-4, depth / reach, 0)
