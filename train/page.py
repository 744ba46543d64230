"""Learn `PageCorrection` on synthetic pages under synthetic shadows."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torchvision.utils import save_image

from torchbh import PageCorrection
from torchbh.synthetic.documents import document, drawn_photograph
from torchbh.synthetic.scenes import Picture
from torchbh.synthetic.shadows import shaded_pages
from torchbh.vision.resampling import resize
from train import photographs
from train.shading import Batch, random_masks
from train.stream import Stream
from train.task import Task, guided_groups, named_weights


class PageTask(Task):
    """Minimise the error of the log of the light. The layer's arguments are its own.

    Args:
        start_from: A weights file to fine-tune, "pretrained" or "pretrained:VERSION". It
            replaces the layer's arguments.
        lr: The learning rate of the ADMM parameters.
        guide_lr: The learning rate of the guide's hidden kernels; the rest of it takes a tenth.
        blots: The weight in the loss of large errors, which show as blots however small they are.
        thin_shadows: Set that option of the layer, also if `start_from` has not.
        compile: Compile the training step. Checkpoints are the same either way.
    """

    net: PageCorrection

    def __init__(
        self,
        guide_width: int = 24,
        num_layers: int = 3,
        start_from: str | None = None,
        lr: float = 0.01,
        guide_lr: float = 0.01,
        *,
        blots: float = 0.0,
        thin_shadows: bool = False,
        compile: bool = False,
    ) -> None:
        super().__init__(compile)
        self.save_hyperparameters(ignore="compile")
        self.lr, self.guide_lr, self.blots = lr, guide_lr, blots
        if start_from is None:
            self.net = PageCorrection(guide_width=guide_width, num_layers=num_layers)
        else:
            self.net = PageCorrection.pretrained(**named_weights(start_from))
        self.net.thin_shadows |= thin_shadows

    def parameter_groups(self) -> list[dict[str, Any]]:
        return guided_groups(self.net, self.lr, self.guide_lr)

    def loss(self, batch: Batch) -> Tensor:
        """It counts for less where the page is dark, since it shows less there."""
        images, pages, fields, masks = batch
        log = self.net.log_field(self.net.look(images, masks, 0.0).small).log
        if log.shape != fields.shape:
            pages, fields = (resize(v, *log.shape[-2:]) for v in (pages, fields))
        errors = (log - fields.log()).abs()
        shown = errors * (0.25 + 0.75 * pages.clamp(max=1))
        return (shown + self.blots * errors * errors.clamp(max=1)).mean()

    def validation_step(self, batch: Batch, index: int) -> None:
        error, images = self.loss(batch), batch[0]
        self.log("val_error", error, prog_bar=True, sync_dist=True, batch_size=len(images))
        if index == 0 and self.trainer.is_global_zero:
            tiles = torch.cat([images, self.net(images), batch[1]]).float()
            save_image(tiles, self.preview_path(), nrow=len(images))


class PageData(Stream):
    """Synthetic pages under synthetic light.

    Args:
        images: A folder of photographs to print on the pages, beside synthetic ones.
        size: The side of the square examples.
        large_share: The share of batches at twice the side, with half the examples.
        masked: The share of examples with some pixels masked out.
        reuse: How often a synthetic page is placed and lit anew, on average.
        surrounded: As in `shaded_pages`.
        thin_shadows: Likewise.
        boards: Likewise.
    """

    def __init__(
        self,
        images: str | None = None,
        size: int = 256,
        large_share: float = 0.2,
        masked: float = 0.06,
        reuse: int = 4,
        *,
        surrounded: float = 0.0,
        thin_shadows: float = 0.0,
        boards: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.files = ([], []) if images is None else photographs.split(Path(images), 0.2)
        self.options = size, large_share, masked, reuse
        self.shares = {"surrounded": surrounded, "thin_shadows": thin_shadows, "boards": boards}

    def drawer(self, *, training: bool) -> Callable[[int], Batch]:
        files = tuple(self.files[0 if training else 1])
        return functools.partial(_draw, files, self.batch_size, *self.options, self.shares)


def _draw(
    files: tuple[Path, ...],
    count: int,
    size: int,
    large: float,
    masked: float,
    reuse: int,
    shares: dict[str, Any],
    seed: int,
) -> Batch:
    def recent(rng: Generator, _: int) -> Picture:
        """A page from a window that moves on with the seed."""
        number = seed * count // reuse + int(rng.integers(_WINDOW))
        return _numbered_page(files, number, 3 * size // 2) / np.float32(255)

    rng = np.random.default_rng([seed, 5])
    scale = 2 if rng.random() < large else 1
    drawn = shaded_pages(
        max(1, count // scale), size=scale * size, seed=seed, source=recent, **shares
    )
    return *drawn, random_masks(rng, len(drawn.images), scale * size, masked)


_WINDOW = 128


@functools.lru_cache(4 * _WINDOW)
def _numbered_page(files: tuple[Path, ...], number: int, size: int) -> Picture:
    def photograph(rng: Generator, side: int) -> Picture:
        real = files and rng.random() < 0.7
        return photographs.in_colour(files, rng, side) if real else drawn_photograph(rng, side)

    return (255 * document(np.random.default_rng([number, 6]), size, photograph)).astype("u1")
