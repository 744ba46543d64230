"""Adam, with orthogonalised momentum (Muon, by Keller Jordan and others) for hidden kernels."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class AdamWithMuon(torch.optim.Adam):
    """Groups marked `muon=True` take Muon steps. `torch.optim.Muon` accepts no convolutions."""

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for weight in group["params"] if group.get("muon") else ():
                    self._muon_step(weight, group["lr"])
        super().step()
        return loss

    def _muon_step(self, weight: Tensor, lr: float) -> None:
        if weight.grad is None:
            return
        state = self.state[weight]
        if not state:  # Adam expects every state that it loads to hold a step count
            state.update(step=torch.zeros(()), momentum=torch.zeros_like(weight))
        direction = weight.grad.lerp(state["momentum"].lerp_(weight.grad, 0.1), 0.9)
        move = _orthogonalise(direction.flatten(1)).view_as(weight)
        weight.mul_(1 - 0.02 * lr).sub_(move, alpha=lr)
        weight.grad = None  # so that Adam passes it over


def _orthogonalise(matrix: Tensor) -> Tensor:
    """Push every singular value near 1, with Muon's quintic Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalise(matrix.T).T.contiguous()
    matrix = matrix / (matrix.norm() + 1e-20)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix
