"""Learn `PageCorrection` on synthetic pages under synthetic shadows."""

import collections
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
from torchbh.vision.guide import CELL
from torchbh.vision.morphology import closed
from torchbh.vision.page import inside_border
from torchbh.vision.page_look import BLACK, GRID, Look
from torchbh.vision.resampling import pooled, resize
from train import photographs
from train.shading import Batch, random_masks
from train.stream import Stream
from train.task import Task, guided_groups, named_weights

_PRINT, _TINTED = (9, 9), 0.95  # a figure is wider than the one, and darker than the other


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
        images, pages, fields, masks = batch
        log = self.net.log_field(self.net.look(images, masks, 0.0).small).log
        if log.shape != fields.shape:
            pages, fields = (resize(v, *log.shape[-2:]) for v in (pages, fields))
        return self.cost(log - fields.log(), _shown(pages))

    def cost(self, errors: Tensor, weights: Tensor) -> Tensor:
        errors = errors.abs()
        return (errors * (weights + self.blots * errors.clamp(max=1))).mean()

    def validation_step(self, batch: Batch, index: int) -> None:
        error, images = self.loss(batch), batch[0]
        self.log("val_error", error, prog_bar=True, sync_dist=True, batch_size=len(images))
        if index == 0 and self.trainer.is_global_zero:
            tiles = torch.cat([images, self.net(images), batch[1]]).float()
            save_image(tiles, self.preview_path(), nrow=len(images))


class ReviewTask(PageTask):
    """Give a page layer a second look, and train only that.

    Drawing a page and taking the first look cost more than a step does. So each step adds its few
    pages to the last `kept`, and learns from `replayed` of those, mirrored at random.

    Args:
        width: Of the second look's U-Net.
        figures: The further weight in the loss of pixels inside a figure or a box.
    """

    def __init__(
        self,
        start_from: str = "pretrained:2",
        width: int = 24,
        guide_lr: float = 0.01,
        *,
        blots: float = 0.7,
        figures: float = 1.0,
        replayed: int = 8,
        kept: int = 400,
        compile: bool = False,
    ) -> None:
        super().__init__(start_from=start_from, guide_lr=guide_lr, blots=blots, compile=compile)
        self.save_hyperparameters(ignore="compile")
        first = self.net
        self.net = PageCorrection(**first.packed()["config"] | {"review_width": width})
        self.net.load_state_dict(first.state_dict(), strict=False)
        guide = self.net.requires_grad_(False).get_submodule("estimator.review.guide")
        known = first.estimator.guide.state_dict()  # the second guide starts as the first
        kernel = known["pixels.weight"]
        known["pixels.weight"] = torch.cat([kernel, 0 * kernel], 1)
        known |= guide.get_submodule("head").state_dict(prefix="head.")
        guide.requires_grad_(True).load_state_dict(known)
        self.figures, self.replayed = figures, replayed
        self.looks: collections.deque[list[Tensor]] = collections.deque(maxlen=kept)

    def training_step(self, batch: Batch) -> Tensor:
        self.looks.extend(self._first_looks(batch))
        chosen = (self.looks[i] for i in torch.randint(len(self.looks), (self.replayed,)).tolist())
        axes = [axis for axis in (-2, -1) if torch.rand(()) < 0.5]
        parts = (torch.stack(v).flip(axes) for v in zip(*chosen, strict=True))
        loss = self.run(ReviewTask._reviewed, self, *parts)
        self.log("train_error", loss, prog_bar=True, batch_size=self.replayed)
        return loss

    def _reviewed(self, *parts: Tensor) -> Tensor:
        *look, first, wanted, weights = (v.float() for v in parts)
        assert self.net.estimator.review is not None
        light = self.net.estimator.review(Look(*look), first)
        return self.cost((light - wanted) * look[-1], weights)

    @torch.no_grad()
    def _first_looks(self, batch: Batch) -> list[list[Tensor]]:
        """For each page: its `Look`, the true light, and the weights, as the guide sees them."""
        images, pages, fields, masks = batch
        brightness, mean, coverage, *_ = inside_border(images, masks.float().expand_as(images))
        look = Look.at(brightness, coverage)[0]
        first = self.net.estimator.first(look)[0]
        pages = pooled(pages, CELL * GRID)
        in_figure = closed(pages.amin(1, keepdim=True), _PRINT) < _TINTED
        weights = _shown(pages) * (1 + self.figures * in_figure)
        parts = (
            pooled(v, CELL * GRID) for v in (*look, first, (fields / mean + BLACK).log(), weights)
        )
        return [list(page) for page in zip(*(v.half() for v in parts), strict=True)]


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
        black_shadows: Likewise.
        bright_desks: Likewise.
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
        black_shadows: float = 0.0,
        bright_desks: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.files = ([], []) if images is None else photographs.split(Path(images), 0.2)
        self.options = size, large_share, masked, reuse
        self.shares = {"surrounded": surrounded, "thin_shadows": thin_shadows, "boards": boards}
        self.shares |= {"black_shadows": black_shadows, "bright_desks": bright_desks}

    def drawer(self, *, training: bool) -> Callable[[int], Batch]:
        files = tuple(self.files[0 if training else 1])
        return functools.partial(_draw, files, self.batch_size, *self.options, self.shares)


def _shown(pages: Tensor) -> Tensor:
    """An error counts for less where the page is dark, since it shows less there."""
    return 0.25 + 0.75 * pages.clamp(max=1)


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
