"""Take the stripes off a sinogram, which would become rings, with no flat field.

Give a .npy file of counts (angles, columns) less the dark level, or an .npz file with `counts`.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from torchbh.presets import remove_stripes

if len(sys.argv) > 1:
    stored = np.load(sys.argv[1])
    counts, gains = stored if isinstance(stored, np.ndarray) else stored["counts"], None
else:  # three discs in a tube, seen through uneven columns, two bad ones and a brighter module
    rng = np.random.default_rng(0)
    across, angle = np.linspace(-1, 1, 255), np.linspace(0, np.pi, 120)[:, None]
    discs = (0.1, 0.0, 0.55), (0.35, 1.0, 0.15), (0.3, 3.5, 0.2)  # distance, direction and radius
    depth = sum((r**2 - (across - d * np.cos(angle - a)) ** 2).clip(0) ** 0.5 for d, a, r in discs)
    depth += 2 * ((0.85**2 - across**2).clip(0) ** 0.5 - (0.8**2 - across**2).clip(0) ** 0.5)
    gains = 1 + 0.02 * rng.standard_normal(255)
    gains[70], gains[110], gains[170:] = 0.5, 1.4, 1.2 * gains[170:]
    counts = rng.poisson(3e4 * gains * np.exp(-depth))

corrected = remove_stripes(counts)
found = np.nansum(counts, 0) / np.nansum(corrected, 0)
if gains is not None:
    before, after = np.log(gains).std(), np.log(found / gains).std()
    print(f"the gains were off by {before:.1%}, and are by {after:.1%}")

figure, panels = plt.subplot_mosaic(
    "ab;cc", figsize=(9, 5), layout="constrained", height_ratios=[2, 1]
)
darkest, brightest = np.nanmin(corrected), np.nanmax(corrected)
for name, picture, title in (("a", counts, "Measured"), ("b", corrected, "Corrected")):
    panels[name].imshow(picture, "gray", aspect="auto", vmin=darkest, vmax=brightest)
    panels[name].set(title=title, xlabel="column", ylabel="angle")
if gains is not None:
    panels["c"].plot(gains, color="0.7", lw=3, label="true")
panels["c"].plot(found, lw=1, label="found")
panels["c"].set(xlabel="column", ylabel="gain")
panels["c"].legend()
plt.savefig("sinogram.png")
