"""A shaken picture of print under unknown light: `y = blur(light * picture) + noise`."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont

import torchbh
from torchbh.operators import DCT2, Convolution, Identity
from torchbh.priors import Dense, Sparse

H, W, noise = 64, 128, 0.005
page = Image.new("L", (W, H), 255)
ImageDraw.Draw(page).text(
    (6, 2), "Two signals\nfrom their\nproduct", 40, ImageFont.load_default(16)
)
picture = torch.tensor(np.array(page) / 255).float().flatten()
down, across = torch.meshgrid(torch.linspace(0, 1, H), torch.linspace(0, 1, W), indexing="ij")
light = (0.25 + torch.exp(-3 * across**2 - 2 * (down - 0.3) ** 2)).flatten()

torch.manual_seed(0)
blur = Convolution(torch.eye(7) / 7, (H, W))  # the camera moved along a diagonal
y = blur(light * picture) + noise * torch.randn(H * W)

# The light is a few cosines. Most of the picture is white, and that fixes the scale.
priors = Dense(100.0), Sparse(0.15 / noise, centre=1.0)
B, C = DCT2(H, W, atoms=5), Identity(H * W)
found = torchbh.BranchHull(B, C, operator=blur, noise=noise, priors=priors, num_layers=100)(y)

for name, v in (("measured", y / y.mean() * picture.mean()), ("recovered", found.x)):
    print(f"{name}: off by {(v - picture).norm() / picture.norm():.1%}")

figure, panels = plt.subplots(1, 3, figsize=(10, 2.1), layout="constrained")
shown = {"Measured": y, "The light, as found": found.w, "The picture, as found": found.x}
for panel, (title, v) in zip(panels, shown.items(), strict=True):
    panel.imshow(v.view(H, W), cmap="gray", vmin=0, vmax=1.2)
    panel.set(title=title, xticks=[], yticks=[])
plt.savefig("blurred.png")
