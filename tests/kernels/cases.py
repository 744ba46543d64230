"""Networks that between them use every formula, and all that a pass through one gives."""

import torch

from torchbh import BranchHull
from torchbh.dictionaries import gaussian
from torchbh.operators import DCT2, Differences, Fourier2, Identity
from torchbh.priors import Dense, Learned, Sparse

TIGHT = {"learnable": True, "per_split": True, "tighten": True}
CASES = {
    "paper": {"projection": "companion"},
    "tightened": {"lam": 0.7, **TIGHT},
    "unknown signs": {"signs": "unknown", "norm": "l2", "learnable": True},
    "complex": {"signs": "unknown", "lam": 0.7, "projection": "companion", **TIGHT},
    "weights": {"priors": "weights", "lam": 2.0},
    "learned": {"priors": "learned", **TIGHT},
    "trained": {},
    "operators": {"lam": 3.0, "learnable": True},
    "noise": {"noise": 0.3, "lam": 0.7, **TIGHT},
    "instrument": {"noise": 0.3, "signs": "unknown", "learnable": True},
}


def case(name, dtype=torch.float64, *, L=35, count=7, depth=4):
    """A network with random parameters, and its y, t and mask."""
    torch.manual_seed(0)
    options, K, N = dict(CASES[name]), 19, 41
    dtype = dtype.to_complex() if name in ("complex", "instrument") else dtype
    maps = [gaussian(L, K, seed=0, dtype=dtype), gaussian(L, N, seed=1, dtype=dtype)]
    if name == "trained":
        maps = [torch.nn.Parameter(A) for A in (*maps, torch.randn(K + 2, K, dtype=dtype))]
    if name == "operators":
        maps = [Identity(L), DCT2(5, L // 5, atoms=(3, 3)), Differences(5, L // 5, mass=0.1)]
    if name == "weights":
        weight, centre = (torch.nn.Parameter(0.5 + torch.rand(n, dtype=dtype)) for n in (N, K))
        options["priors"] = Dense(0.7, centre=centre), Sparse(weight)
    if name == "learned":
        options["priors"] = Dense(), Learned()
    if name == "instrument":
        options["operator"] = Fourier2(5, L // 5)
    net = BranchHull(*maps, num_layers=depth, **options)
    net = net.double() if dtype.to_real() == torch.float64 else net
    with torch.no_grad():
        for weight in net.parameters():
            weight += 0.1 * torch.randn_like(weight)
    y, t = torch.randn(count, L, dtype=dtype), torch.randn(count, L, dtype=dtype).sgn()
    y[:, 3] = 0
    return net, y, t, torch.arange(L) != 5


def passed(net, y, t, mask, kernels):
    """The outputs, and then the gradients of y and of every parameter."""
    net.kernels, y = kernels, y.clone().requires_grad_()
    found = net(y, t, mask=mask)
    outputs = [found.h, found.m, found.w, found.x, found.xi]
    weights = (torch.arange(v.numel(), device=y.device).sin().view(v.shape) for v in outputs)
    loss = sum((v * weight).real.sum() for v, weight in zip(outputs, weights, strict=True))
    gradients = torch.autograd.grad(loss, [y, *net.parameters()], materialize_grads=True)
    return [v.detach() for v in (*outputs, *found.duals, *gradients)]
