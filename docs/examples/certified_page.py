"""The paper's image program on a photographed page, solved to a certified optimum."""

import numpy as np
import skimage.data
import torch
from PIL import Image

import torchbh
from torchbh.operators import Differences, Identity

page = skimage.data.page()
small = np.array(Image.fromarray(page).resize((128, 64), Image.Resampling.BOX)) / 255

# The light is a few cosines. A short constant column is dear, so the light lies close on the paper.
C = torchbh.dictionaries.dct(small.shape, 25, dtype=torch.float64)
C[:, 0] /= 100
P = Differences(*small.shape, mass=0.02)  # without the mass term there is no minimiser
sol = torchbh.solve(small.ravel(), Identity(small.size), C, P=P, lam=4.0, tol=1e-6)
print(f"objective {sol.objective:.6f}, gap {sol.gap:.0e}, {sol.iterations} steps")

light = Image.fromarray(sol.x.view(small.shape).float().numpy()).resize(page.shape[::-1])
even = page / np.array(light)
even *= 240 / np.quantile(even, 0.9)
for name, picture in (("before", page), ("after", even)):
    paper = [np.quantile(strip, 0.8) for strip in np.array_split(picture, 8, axis=1)]
    print(f"{name}: the paper's brightness varies by {np.std(paper) / np.mean(paper):.1%}")
Image.fromarray(np.vstack([page, even.clip(0, 255).astype(np.uint8)])).save("certified-page.png")
