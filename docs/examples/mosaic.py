"""Twenty tiles of a synthetic tissue under a microscope's vignette, and corrected by one field."""

import numpy as np
import torch
from PIL import Image

import torchbh
from torchbh.synthetic.scenes import grains, noise

ROWS, COLUMNS, SIDE = 4, 5, 96
rng = np.random.default_rng(4)
size = SIDE * COLUMNS
tissue = (0.15 + grains(rng, size)) * np.exp(0.04 * noise(rng, size, 60))
tiles = torch.tensor(tissue[: ROWS * SIDE]).float().view(ROWS, SIDE, COLUMNS, SIDE).transpose(1, 2)
line = torch.linspace(-1, 1, SIDE)
vignette = 1 / (1 + 0.3 * ((line - 0.2) ** 2 + line[:, None] ** 2)) ** 2
taken = tiles.reshape(-1, 1, SIDE, SIDE) * vignette / vignette.mean()

flat = torchbh.FlatField.fit(taken)
print(f"field error {(flat.field / vignette).log().std():.3f}")

before, after = (
    v.view(ROWS, COLUMNS, SIDE, SIDE).transpose(1, 2).reshape(-1, size) / taken.quantile(0.995)
    for v in (taken, flat(taken))
)
picture = torch.cat([before, torch.ones(len(before), 8), after], 1).clamp(0, 1)
Image.fromarray((255 * picture).byte().numpy()).save("mosaic.png")
