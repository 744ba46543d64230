"""Learn `ShadingCorrection` on evenly lit scenes that are shaded synthetically."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torchvision.utils import save_image

from torchbh import ShadingCorrection
from torchbh.files.images import find_images, read_grey
from torchbh.synthetic.lighting import field_error, shaded_scenes
from torchbh.synthetic.scenes import Picture, noise, resize, scene
from train.stream import Stream
from train.task import Task

Batch = tuple[Tensor, Tensor, Tensor, Tensor]  # images, scenes, fields, masks
UNSEEN_WEIGHT = 0.1  # in the loss, of dark and masked pixels: the field must stay tame there too


class ShadingTask(Task):
    """Minimise the field error. The layer's arguments are those of `ShadingCorrection`.

    Args:
        start_from: A weights file to fine-tune, or "pretrained". It replaces the layer's arguments.
        lr: The learning rate of the ADMM parameters.
        guide_lr: The learning rate of the guide's hidden kernels; the rest of it takes a tenth.
    """

    net: ShadingCorrection

    def __init__(
        self,
        grid: int = 32,
        atoms: int = 12,
        rho: float = 0.3,
        lam: float = 1.0,
        num_layers: int = 6,
        per_split: bool = True,
        guide_width: int = 0,
        checkpoint: bool = False,
        start_from: str | None = None,
        lr: float = 0.01,
        guide_lr: float = 0.01,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.lr, self.guide_lr = lr, guide_lr
        if start_from is not None:
            path = None if start_from == "pretrained" else start_from
            self.net = ShadingCorrection.pretrained(path, checkpoint=checkpoint)
        else:
            self.net = ShadingCorrection(
                grid=grid,
                atoms=atoms,
                rho=rho,
                lam=lam,
                num_layers=num_layers,
                learnable=True,
                per_split=per_split,
                guide_width=guide_width,
                checkpoint=checkpoint,
            )

    def parameter_groups(self) -> list[dict[str, Any]]:
        admm, hidden, rest = [], [], []
        for name, weight in self.net.named_parameters():
            if ".guide." not in name:
                admm.append(weight)
            elif weight.ndim > 1 and ".head." not in name:
                hidden.append(weight)
            else:
                rest.append(weight)
        return [
            {"params": admm, "lr": self.lr},
            {"params": hidden, "lr": self.guide_lr, "muon": True},
            {"params": rest, "lr": self.guide_lr / 10},
        ]

    def training_step(self, batch: Batch) -> Tensor:
        images, scenes, fields, masks = batch
        estimate = self.net.field(images, masks)
        loss = field_error(estimate, fields, scenes * masks, dark=UNSEEN_WEIGHT).mean()
        self.log("train_error", loss, prog_bar=True, batch_size=len(images))
        return loss

    def validation_step(self, batch: Batch, index: int) -> None:
        images, scenes, fields, _ = batch
        estimate = self.net.field(images)
        error = field_error(estimate, fields, scenes).mean()
        self.log("val_error", error, prog_bar=True, sync_dist=True, batch_size=len(images))
        if index == 0 and self.trainer.is_global_zero:
            rows = [v[:10] for v in (images, fields, estimate, images / estimate, scenes)]
            tiles = torch.cat(rows)
            tiles = tiles / tiles.amax((1, 2, 3), keepdim=True).clamp(min=1e-6)
            save_image(tiles, self.preview_path(), nrow=len(rows[0]))


class ShadingData(Stream):
    """Drawn scenes, or crops of your own images, under synthetic lighting.

    Args:
        images: A folder of evenly lit images, searched with its subfolders; null draws scenes.
        size: The side of the square examples.
        unshaded: The share of examples that stay evenly lit.
        masked: The share of examples with some pixels masked out.
        reuse: How often a drawn scene is lit anew, on average. Drawing is the slow part.
    """

    def __init__(
        self,
        images: str | None = None,
        size: int = 128,
        unshaded: float = 0.15,
        masked: float = 0.12,
        reuse: int = 3,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.size, self.unshaded, self.masked, self.reuse = size, unshaded, masked, reuse
        self.files = [] if images is None else _image_files(Path(images))

    def drawer(self, *, training: bool) -> Callable[[int], Batch]:
        # One file in ten is held out for validation, if there are that many.
        held_out = self.files[9::10]
        files = sorted(set(self.files) - set(held_out)) if training else held_out or self.files
        sizes = (self.batch_size, self.size, self.reuse if training else 1)
        return functools.partial(_draw, files, *sizes, self.unshaded, self.masked)


def _draw(
    files: list[Path], count: int, size: int, reuse: int, unshaded: float, masked: float, seed: int
) -> Batch:
    def recent(rng: Generator, _: int) -> Picture:
        """A scene from a window that moves on with the seed."""
        return _numbered_scene(seed * count // reuse + int(rng.integers(_WINDOW)), size)

    def crop(rng: Generator, side: int) -> Picture:
        picture = _read(files[rng.integers(len(files))], 4 * size)
        height, width = (int(max(1, n * rng.uniform(0.5, 1))) for n in picture.shape)
        top, left = rng.integers(np.subtract(picture.shape, (height, width)) + 1)
        return resize(picture[top : top + height, left : left + width], side, side)

    source = crop if files else recent if reuse > 1 else scene
    drawn = shaded_scenes(count, size=(size, size), unshaded=unshaded, seed=seed, source=source)
    rng, masks = np.random.default_rng([seed, 1]), np.ones((count, 1, size, size), bool)
    for index in np.flatnonzero(rng.random(count) < masked):
        blobs = noise(rng, size, rng.uniform(1, 8))
        masks[index, 0] = blobs > np.quantile(blobs, rng.uniform(0.03, 0.6))
        masks[index, 0, :, : max(0, rng.integers(-size, size // 2))] = False
    return (*drawn, torch.from_numpy(masks))


_WINDOW = 256


@functools.lru_cache(8 * _WINDOW)
def _numbered_scene(number: int, size: int) -> Picture:
    rng = np.random.default_rng([number, 2])
    return scene(rng, max(16, int(size * rng.choice([0.5, 1, 1, 1.25, 1.5]))))


def _image_files(folder: Path) -> list[Path]:
    files = find_images(folder)
    if not files:
        raise ValueError(f"images must be a folder with PNG, JPEG or TIFF files, got {folder}")
    return files


@functools.lru_cache(1024)
def _read(path: Path, side: int) -> Picture:
    grey = np.nan_to_num(read_grey(path), posinf=0, neginf=0).clip(0)
    grey = resize(grey, *(min(side, n) for n in grey.shape))
    return grey / max(grey.max(), 1e-30)
