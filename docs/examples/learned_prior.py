"""From a recording to a trained network that stands inside a larger model, in about a minute.

The recording is a nerve cell's membrane potential, which matplotlib ships.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.cbook import get_sample_data
from torch import Tensor, nn

import torchbh
from torchbh.dictionaries import dct, gaussian, wavelet
from torchbh.priors import Dense, Learned
from torchbh.synthetic import smooth_gains

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=400)
steps = parser.parse_args().steps
torch.manual_seed(0)

# 1. Frames of the recording. Those to test on come from a later stretch.
potential = torch.tensor(np.fromfile(get_sample_data("membrane.dat", asfileobj=False), "f4"))
earlier, later = (part.unfold(0, 128, 1) for part in (potential + 0.5).split([9000, 3000]))

# 2. The model: 64 random measurements of 128 samples, each under a smooth gain near 1.
A, atoms, B = gaussian(64, 128), wavelet(128, name="db4"), dct(64, 4)
one = torch.tensor([8.0, 0, 0, 0])  # the h of a gain of 1


def examples(frames: Tensor, count: int, seed: int) -> tuple[Tensor, Tensor]:
    signals = frames[torch.randint(len(frames), (count,))]
    return smooth_gains(B, count, depth=0.5, seed=seed) @ B.T * (signals @ A.T), signals


# 3. Layers whose prior on the signal is learned, inside a model that returns the signal.
class Restorer(nn.Module):
    def __init__(self, net: torchbh.BranchHull) -> None:
        super().__init__()
        self.net = net

    def forward(self, y: Tensor) -> Tensor:
        return self.net(y).m @ atoms.T


priors = Dense([0.4, 8, 8, 8], centre=one), Learned(basis=atoms)
net = torchbh.BranchHull(
    B, A @ atoms, num_layers=6, learnable=True, per_split=True, tighten=True, priors=priors
)
model = Restorer(net)


def errors(y: Tensor, signals: Tensor) -> Tensor:
    return (model(y) - signals).norm(dim=-1) / signals.norm(dim=-1)


# 4. Train it like any other model.
y, signals = examples(later, 256, seed=steps)
before = errors(y, signals).median().item()
assert net.schedule is not None
optimiser = torch.optim.Adam(priors[1].parameters(), lr=0.003)
optimiser.add_param_group({"params": net.schedule.parameters(), "lr": 0.03})
decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
for step in range(steps):
    optimiser.zero_grad()
    errors(*examples(earlier, 32, seed=step)).log().mean().backward()
    nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    optimiser.step()
    decay.step()

# 5. A weights file holds the dictionaries, the schedule and the prior.
net.save("membrane.pt")
model = Restorer(torchbh.BranchHull.pretrained("membrane.pt")).requires_grad_(False)
print(f"the median error fell from {before:.1%} to {errors(y, signals).median():.1%}")

shown = int(signals.std(-1).argmax())
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
left.plot(y[shown], "k.")
left.set(xlabel="measurement", title="y")
right.plot(signals[shown], color="0.7", lw=3, label="true")
right.plot(model(y)[shown], lw=1, label="restored")
right.set(xlabel="sample", title="The signal")
right.legend()
plt.savefig("learned-prior.png")
