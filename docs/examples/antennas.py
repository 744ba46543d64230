"""Self-calibration: an antenna array's gains and phases, from sources in unknown directions."""

import matplotlib.pyplot as plt
import torch

import torchbh
from torchbh.operators import BlockDiagonal, Identity, Repeated
from torchbh.synthetic import calibration_problems

torch.manual_seed(0)
antennas, directions, snapshots = 64, 128, 12

# The antennas lie at random in a plane. Evenly spaced on a line, they could not tell a ramp in
# their phases from a turn of all the sources.
places = 15 * torch.randn(antennas, 2, dtype=torch.float64)  # in wavelengths
angles = torch.arange(directions, dtype=torch.float64) * 2 * torch.pi / directions
steering = torch.exp(2j * torch.pi * (places @ torch.stack([angles.cos(), angles.sin()])))
data = calibration_problems(
    steering, 1, snapshots=snapshots, sparsity=4, signs="unknown", noise=0.02
)

B, C = Repeated(Identity(antennas), snapshots), BlockDiagonal(steering, snapshots)
fit = torchbh.recover(data.y[0], B, C)
gains = data.h[0]
found = fit.h * (fit.h.conj() @ gains) / fit.h.norm() ** 2  # y leaves one common factor open
error = (found - gains).norm() / gains.norm()
print(f"trusted: {bool(fit.trusted)}; the gains are off by {error:.2%}")

figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 3.6), layout="constrained", width_ratios=[1, 2]
)
left.plot(gains.real, gains.imag, "o", mfc="none", label="true")
left.plot(found.real, found.imag, ".", label="found")
left.set(title="Complex gains", aspect="equal")
left.legend()
beam, sources = (steering.mH @ data.y[0, :antennas]).abs(), fit.m[:directions].abs()
right.plot(angles.rad2deg(), beam / beam.max(), color="0.7", label="uncalibrated beam")
right.plot(angles.rad2deg(), sources / sources.max(), label="recovered sources")
right.set(title="The first snapshot", xlabel="direction, degrees")
right.legend()
plt.savefig("antennas.png")
