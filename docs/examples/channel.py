"""Blind deconvolution: a coded message goes through an unknown channel, and both come back."""

import matplotlib.pyplot as plt
import torch

import torchbh
from torchbh.operators import Fourier
from torchbh.priors import Dense

torch.manual_seed(0)
L, K, N = 512, 64, 128  # samples, the channel's taps, the message's symbols
taps = torch.randn(K, dtype=torch.complex128) * torch.exp(-torch.arange(K) / 20)
symbols = torch.complex(*torch.randn(2, N, dtype=torch.float64).sign())
code = torchbh.dictionaries.gaussian(L, N, dtype=torch.complex128)

# A circular convolution, and 5% of noise.
received = torch.fft.ifft(torch.fft.fft(taps, L) * torch.fft.fft(code @ symbols))
received += 0.05 * received.std() * torch.randn_like(received)

# Its spectrum is a product.
y, C = torch.fft.fft(received, norm="ortho"), torch.fft.fft(code, dim=0)
fit = torchbh.recover(y, Fourier(L, K), C, priors=(Dense(), Dense()))

c = symbols[:4].conj() @ fit.m[:4] / 8  # four known symbols fix the scale and the phase
found = fit.m / c
wrong = torch.view_as_real(found).sign() != torch.view_as_real(symbols)
print(f"trusted: {bool(fit.trusted)}; {int(wrong.sum())} of {2 * N} bits are wrong")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
plain = torch.linalg.lstsq(code, received[:, None]).solution[:, 0]
for axes, points, title in ((left, plain, "Decoded as received"), (middle, found, "Recovered")):
    axes.plot(points.real, points.imag, ".")
    axes.set(title=title, aspect="equal")
right.plot(taps.abs(), color="0.7", lw=3, label="true")
right.plot((fit.h * c).abs(), lw=1, label="found")
right.set(title="The channel", xlabel="tap")
right.legend()
plt.savefig("channel.png")
