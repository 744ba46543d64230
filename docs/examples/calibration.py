"""Find the gains of 64 sensors from snapshots of unknown sparse signals."""

import matplotlib.pyplot as plt
import torch

import torchbh
from torchbh.operators import BlockDiagonal, Identity, Repeated

torch.manual_seed(0)
L, N, n = 64, 128, 16  # sensors, atoms, snapshots
C = torchbh.dictionaries.gaussian(L, N, dtype=torch.float64)
gains = (0.3 * torch.randn(L, dtype=torch.float64)).exp()
signals = torch.randn(n, N, dtype=torch.float64) * (torch.rand(n, N).argsort() < 5)
Y = gains * (signals @ C.T) * (1 + 0.01 * torch.randn(n, L))

alive = torch.ones(L, dtype=torch.bool)
alive[[7, 30, 31]] = False
Y[:, ~alive] = torch.nan

B, C_each = Repeated(Identity(L), n), BlockDiagonal(C, n)
fit = torchbh.recover(Y.flatten(), B, C_each, mask=alive.tile(n))
found = fit.h * gains[alive].mean() / fit.h[alive].mean()  # y leaves one common factor open
print(f"the gains are off by {(found / gains)[alive].log().std():.2%}")

plt.figure(figsize=(8, 3), layout="constrained")
plt.plot(gains, "o", mfc="none", label="true")
plt.plot(found.where(alive, torch.nan), ".", label="found")
plt.gca().set(xlabel="sensor", ylabel="gain")
plt.legend()
plt.savefig("calibration.png")
