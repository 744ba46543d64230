"""The problems that several benchmarks share."""

import torch
from torch import Tensor

from torchbh.dictionaries import gaussian
from torchbh.synthetic import sparse_problems

Problem = tuple[Tensor, Tensor, Tensor, Tensor]


def draw(count: int, L: int, K: int, S: int, device: str, noise: float = 0.0) -> Problem:
    """y, B, C and t."""
    B, C = (gaussian(L, K, seed=seed, dtype=torch.float64).to(device) for seed in (0, 1))
    data = sparse_problems(B, C, count, sparsity=S, noise=noise)
    return data.y, B, C, data.t
