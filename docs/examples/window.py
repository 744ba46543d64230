"""A recorded window of a linear convolution: `y = window(response * (gain x)) + noise`.

A sparse mix of tones passes a drifting gain, and then a known room. What sounded before the
recording began still rings in it, so a circular convolution would be the wrong model.
"""

import matplotlib.pyplot as plt
import torch

import torchbh
from torchbh.dictionaries import dct
from torchbh.operators import Convolution, Selection
from torchbh.priors import Dense, Sparse

torch.manual_seed(0)
L, noise = 400, 0.01
B, C = dct(L, 4), dct(L, L)
gain = B @ torch.tensor([20.0, 4.0, -4.0, 2.0])
tones = C[:, [23, 61, 90, 142]] @ torch.tensor([9.0, -7.0, 6.0, 5.0])

# Zeros in front make the response causal.
response = 0.3 * torch.randn(40) * torch.exp(-torch.arange(40) / 10)
response[0] = 1
window = (torch.arange(L) >= 30) & (torch.arange(L) < 390)
A = Selection(window) @ Convolution(torch.cat([torch.zeros(39), response]), L)
y = A(gain * tones) + noise * torch.randn(A.shape[0])

# The gain's mean is 1, which fixes the scale.
priors = Dense([0.01, 10, 10, 10], centre=[L**0.5, 0, 0, 0]), Sparse(1 / noise)
found = torchbh.BranchHull(B, C, operator=A, noise=noise, priors=priors, num_layers=150)(y)

figure, (top, *panels) = plt.subplots(3, figsize=(9, 5), sharex=True, layout="constrained")
top.plot(torch.arange(L)[window], y, "k", lw=1)
top.set(ylabel="recorded")
pairs = {"gain": (gain, found.w), "signal": (tones, found.x)}
for panel, (name, (truth, ours)) in zip(panels, pairs.items(), strict=True):
    print(f"{name}: off by {(ours - truth).norm() / truth.norm():.1%}")
    panel.plot(truth, color="0.7", lw=3, label="true")
    panel.plot(ours, lw=1, label="found")
    panel.set(ylabel=name)
panels[0].legend()
plt.savefig("window.png")
