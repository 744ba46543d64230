"""Parallel MRI: an image and 12 coils from every third line of k-space, with no calibration."""

import matplotlib.pyplot as plt
import torch
from skimage import data, transform

import torchbh

n, count = 96, 12
phantom = torch.tensor(transform.resize(data.shepp_logan_phantom(), (n, n))).float()
down, across = torch.meshgrid(*[torch.linspace(-1, 1, n)] * 2, indexing="ij")
ring = 1.4 * torch.exp(2j * torch.pi * torch.arange(count) / count)
apart = torch.complex(across, down) - ring[:, None, None]
pictures = phantom * apart / (0.1 + apart.abs() ** 3)  # what each coil sees

torch.manual_seed(0)
pictures += 0.001 * torch.randn_like(pictures)
axes = (-2, -1)
kspace = torch.fft.fftshift(torch.fft.fft2(torch.fft.ifftshift(pictures, axes), norm="ortho"), axes)
line = torch.arange(n) - n // 2
sampled = (line % 3 == 0) | (line.abs() <= 6)

image, coils = torchbh.presets.parallel_mri(kspace * sampled)

truth = pictures.norm(dim=0)
folded = torch.fft.ifft2(torch.fft.ifftshift(kspace * sampled, axes), norm="ortho")
plain = torch.fft.fftshift(folded, axes).norm(dim=0)
for name, found in (("zero-filled", plain), ("recovered", image)):
    print(f"{name}: off by {(found - truth).norm() / truth.norm():.1%}")

shown = {"Zero-filled": plain, "Recovered": image, "Fully sampled": truth}
figure, panels = plt.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
for panel, (title, picture) in zip(panels, shown.items(), strict=False):
    panel.imshow(picture, cmap="gray", vmin=0, vmax=0.5 * truth.max())
    panel.set(title=title, xticks=[], yticks=[])
panels[3].imshow(coils[0].abs(), cmap="gray")
panels[3].set(title="One coil, as found", xticks=[], yticks=[])
plt.savefig("parallel_mri.png")
