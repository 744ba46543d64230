"""Normalise an absorption spectrum by its continuum, the lowest smooth curve that lies above it.

Give a .npy file of fluxes, or an .npz file with `flux`.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d

import torchbh
from torchbh.priors import Dense

if len(sys.argv) > 1:
    stored = np.load(sys.argv[1])
    flux = torch.tensor(
        (stored if isinstance(stored, np.ndarray) else stored["flux"]).astype(float)
    )
    truth = None
else:  # sixty lines under a spectrograph's blaze
    torch.manual_seed(0)
    place, (centres, depths) = torch.linspace(-1, 1, 3000).double(), torch.rand(2, 60, 1)
    lines = (1 - 0.8 * depths**2 * (-(((place + 1 - 2 * centres) / 0.004) ** 2)).exp()).prod(0)
    truth = 5e4 * (0.6 * (place - 0.1)).sinc() ** 2
    flux = truth * lines * (1 + 0.003 * torch.randn(3000))

# The hull asks for w x >= y. With a constant x and a polynomial w, that is an upper envelope.
# It would ride on the noise, so the flux is blurred first.
smooth = gaussian_filter1d(flux.numpy(), 10)
B, C = torchbh.dictionaries.polynomial(len(flux), 8, dtype=torch.float64), torch.ones(len(flux), 1)
sol = torchbh.solve(smooth, B, C, mask=smooth > 0, priors=(Dense(), Dense()))
continuum = sol.w * sol.x
if truth is not None:
    print(f"the continuum is off by {(continuum / truth).log().square().mean().sqrt():.2%}")

figure, (top, bottom) = plt.subplots(2, figsize=(9, 4.5), sharex=True, layout="constrained")
top.plot(flux, lw=0.5, label="flux")
top.plot(continuum, label="continuum")
top.legend()
bottom.plot(flux / continuum, lw=0.5)
bottom.set(xlabel="pixel", ylabel="normalised flux")
plt.savefig("spectrum.png")
