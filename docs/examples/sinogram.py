"""Take the stripes off a sinogram, which would become rings, with no flat field.

Give a .npy file of counts (angles, columns) less the dark level, or an .npz file with `counts`.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchbh
from torchbh.operators import BlockDiagonal, Identity, Repeated
from torchbh.priors import Dense, Sparse

if len(sys.argv) > 1:
    stored = np.load(sys.argv[1])
    counts = torch.tensor(
        (stored if isinstance(stored, np.ndarray) else stored["counts"]).astype(float)
    )
    gains = None
else:  # three discs, seen by a detector whose columns differ by 2.5%
    torch.manual_seed(0)
    across, angle = torch.linspace(-1, 1, 256).double(), torch.linspace(0, torch.pi, 120)[:, None]
    discs = (0.1, 0.0, 0.55), (0.35, 1.0, 0.15), (0.3, 3.5, 0.2)  # distance, direction and radius
    depth = sum((r**2 - (across - d * (angle - a).cos()) ** 2).relu().sqrt() for d, a, r in discs)
    gains = 1 + 0.025 * torch.randn(256, dtype=torch.float64)
    counts = torch.poisson(3e4 * gains * torch.exp(-torch.as_tensor(depth)))

# Each column has a gain near 1, and each angle is a snapshot that is compressible in wavelets.
counts = counts[:, : counts.shape[1] // 2 * 2]  # which need an even width
angles, columns = counts.shape
atoms = torchbh.dictionaries.wavelet(columns, name="db2", dtype=torch.float64)
fit = torchbh.recover(
    counts.flatten(),
    Repeated(Identity(columns), angles),
    BlockDiagonal(atoms, angles),
    mask=counts.isfinite().flatten(),
    priors=(Dense(0.025, centre=1.0), Sparse()),
)
print(f"trusted: {bool(fit.trusted)}, with an error of about {fit.error:.1%}")
if gains is not None:
    before, after = gains.log().std(), (fit.h / gains).log().std()
    print(f"the gains were off by {before:.1%}, and are by {after:.1%}")

figure, panels = plt.subplot_mosaic(
    "ab;cc", figsize=(9, 5), layout="constrained", height_ratios=[2, 1]
)
for name, picture, title in (("a", counts, "Measured"), ("b", fit.x.view_as(counts), "Corrected")):
    panels[name].imshow(
        picture.numpy(), "gray", aspect="auto", vmin=fit.x.min().item(), vmax=fit.x.max().item()
    )
    panels[name].set(title=title, xlabel="column", ylabel="angle")
if gains is not None:
    panels["c"].plot(gains, color="0.7", lw=3, label="true")
panels["c"].plot(fit.h, lw=1, label="found")
panels["c"].set(xlabel="column", ylabel="gain")
panels["c"].legend()
plt.savefig("sinogram.png")
