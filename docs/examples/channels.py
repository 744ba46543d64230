"""Multichannel blind deconvolution: many sparse spike trains under one unknown filter."""

import matplotlib.pyplot as plt
import torch

import torchbh
from torchbh.operators import BlockDiagonal, Fourier, Identity, Repeated

torch.manual_seed(0)
channels, L = 24, 96
taps = torch.randn(L, dtype=torch.float64) * torch.exp(-torch.arange(L) / 12)
spikes = torch.randn(channels, L, dtype=torch.float64) * (torch.rand(channels, L) < 0.15)
traces = torch.fft.irfft(torch.fft.rfft(taps) * torch.fft.rfft(spikes), L)

# The filter's spectrum is a gain on each frequency, and each channel is a snapshot.
y = torch.fft.fft(traces, norm="ortho").flatten()
fit = torchbh.recover(y, Repeated(Identity(L), channels), BlockDiagonal(Fourier(L), channels))

# No method can tell a shift, or a common factor. `recover` puts the filter's largest tap first.
lag, found = int(taps.abs().argmax()), torch.fft.ifft(fit.h)
c = taps[lag] / found[0]
found, found_spikes = (found * c).real.roll(lag), (fit.m / c).real.view(channels, L).roll(-lag, -1)
print(
    f"trusted: {bool(fit.trusted)}; the filter is off by {(found - taps).norm() / taps.norm():.0e}"
)

figure, panels = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
for axes, picture, title in zip(
    panels, (traces, found_spikes), ("Recorded", "Recovered spikes"), strict=False
):
    limit = picture.abs().max().item()
    axes.imshow(picture.numpy(), "RdBu", aspect="auto", vmin=-limit, vmax=limit)
    axes.set(title=title, xlabel="sample", ylabel="channel")
panels[2].plot(taps, color="0.7", lw=3, label="true")
panels[2].plot(found, lw=1, label="found")
panels[2].set(title="The filter", xlabel="tap")
panels[2].legend()
plt.savefig("channels.png")
