"""Learn the schedule of `parallel_mri`, on photographs under synthetic coils."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbh import BranchHull
from torchbh.presets import mri
from torchbh.synthetic.coils import PATTERNS, coil_scan, sampling
from torchbh.synthetic.scenes import log_uniform, scene
from train import photographs
from train.stream import Stream
from train.task import Task, save_pictures

Scans = list[tuple[Tensor, Tensor, Tensor]]  # k-space, its samples and the image, of any sizes
# The first penalties, weights and relaxations: of the image, the coils and the product.
FIRST = [[0.22, 0.08, 0.13, 1.8], [1.0, 0.5, 15.0, 1.4], [0.3, 1.0, 1.0, 1.7]]


class MriTask(Task):
    """Minimise the log of the image's relative error.

    Args:
        num_layers: The depth.
        smoothing: Gradients are averaged over this many neighbouring layers, as a few scans at a
            time say little of any single one.
        lr: The learning rate.
    """

    net: BranchHull

    def __init__(self, num_layers: int = 110, smoothing: float = 12.0, lr: float = 0.05) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.lr, self.smoothing = lr, smoothing
        self.net = mri.network(1, (2, 2), num_layers)  # which only holds the schedule
        with torch.no_grad():
            self.net.get_parameter("schedule.splits").copy_(torch.tensor(FIRST).log())

    def parameter_groups(self) -> list[dict[str, Any]]:
        return [{"params": list(self.net.parameters()), "lr": self.lr}]

    def loss(self, batch: Scans) -> Tensor:
        errors = [
            (mri.reconstructed(self.net, kspace, sampled)[0] - image).norm() / image.norm()
            for kspace, sampled, image in batch
        ]
        return torch.stack(errors).log().mean()

    def on_after_backward(self) -> None:
        layers = torch.arange(self.net.num_layers, device=self.device)
        mixing = (-(((layers - layers[:, None]) / self.smoothing) ** 2) / 2).softmax(-1)
        for weight in self.net.parameters():
            if weight.grad is not None:
                weight.grad = torch.tensordot(mixing.to(weight.grad), weight.grad, 1)

    def validation_step(self, batch: Scans, index: int) -> None:
        self.log("val_loss", self.loss(batch), prog_bar=True, sync_dist=True, batch_size=len(batch))
        if index == 0 and self.trainer.is_global_zero:
            found = [mri.reconstructed(self.net, *scan[:2])[0] for scan in batch]
            rows = {"samples": [v[1] for v in batch], "truth": [v[2] for v in batch]}
            save_pictures(self.preview_path(), rows | {"result": found})


class MriData(Stream):
    """Scans of many sizes, with 6 to 16 coils, of which a third to a sixth is sampled.

    Args:
        images: A folder of photographs, or several with their weights; null for synthetic scenes.
        validation_share: Of the photographs, to hold out.
    """

    def __init__(
        self,
        images: str | dict[str, float] | None = None,
        validation_share: float = 0.2,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.files = ([], []) if images is None else photographs.mixed(images, validation_share)

    def drawer(self, *, training: bool) -> Callable[[int], Scans]:
        return functools.partial(draw, self.files[not training], self.batch_size)


def draw(files: list[Path], count: int, seed: int) -> Scans:
    def grey(rng: np.random.Generator, side: int) -> np.ndarray:
        return photographs.crop(files, rng, side).mean(-1)

    rng, scans = np.random.default_rng([seed, 9]), []
    for own in rng.integers(2**32, 2**62, count).tolist():
        size, coils = tuple(rng.choice([56, 64], 2).tolist()), int(rng.choice([6, 8, 12, 16]))
        noise = log_uniform(rng, 0.004, 0.05) / coils**0.5
        scan = coil_scan(
            size=size, coils=coils, noise=noise, seed=own, source=grey if files else scene
        )
        pattern = PATTERNS[rng.integers(len(PATTERNS))]
        every = int(rng.integers(3, 3 + min(coils // 4, 2 if pattern == "lines" else 4)))
        sampled = sampling(size, pattern, every=every, centre=int(rng.integers(6, 15)), seed=own)
        scans.append((scan.kspace, sampled, scan.image))
    return scans
