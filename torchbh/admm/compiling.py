"""One compiled step for every layer of every network. Compiling a whole network takes minutes."""

import functools
import warnings
from collections.abc import Callable

import torch
from torch import nn
from torch.autograd import forward_ad

from torchbh.admm.step import Program, State, start_at, step

VERSIONS = 64  # shapes, options and grad modes each need one


def compiled_step(
    program: Program, state: State, owner: nn.Module
) -> tuple[State, Callable[..., State]]:
    """The step to take, and the start for it.

    Compiled code has neither a forward mode nor complex kernels, so those get the plain step.
    """
    transformed = torch._C._functorch.peek_interpreter_stack() is not None
    if transformed or forward_ad._current_level >= 0 or program.branches.st.is_complex():
        return state, step
    followed = program.branches.size.requires_grad or any(
        v.requires_grad for v in owner.parameters()
    )
    if followed and torch.is_grad_enabled():  # like the later layers', or it is compiled twice
        starts = (
            start_at(block, old.z if old.z.requires_grad else old.z.requires_grad_())
            for block, old in zip(program.blocks, state, strict=True)
        )
        state = tuple(
            one._replace(alpha=one.alpha.requires_grad_(), beta=one.beta.requires_grad_())
            for one in starts
        )
    return state, compiled()


@functools.cache
def compiled() -> Callable[..., State]:
    traced = torch._dynamo.config.patch(recompile_limit=VERSIONS)(torch.compile(step))

    def quietly(*arguments: object) -> State:
        with warnings.catch_warnings():  # Dynamo's look at its inputs would raise under -W error
            warnings.filterwarnings("ignore", "The .grad attribute of a Tensor that is not a leaf")
            return traced(*arguments)

    return quietly
