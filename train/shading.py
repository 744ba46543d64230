"""Learn `ShadingCorrection` on evenly lit scenes that are shaded synthetically."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torchvision.utils import save_image

from torchbh import ShadingCorrection
from torchbh.synthetic.lighting import ShadedScenes, expose, field_error, light, shaded_scenes
from torchbh.synthetic.scenes import Picture, log_uniform, noise, scene, sparse_cells
from train import photographs
from train.export import CHECKPOINT_KEY
from train.stream import Stream
from train.task import Task, guided_groups, named_weights

Batch = tuple[Tensor, Tensor, Tensor, Tensor]  # images, scenes, fields, masks
Mixture = list[tuple[float, Callable[..., ShadedScenes]]]  # each kind of example, and its share
UNSEEN_WEIGHT = 0.1  # in the loss, of dark and masked pixels: the field must stay tame there too


class ShadingTask(Task):
    """Minimise the field error. The layer's arguments are those of `ShadingCorrection`.

    Args:
        start_from: A weights file to fine-tune, "pretrained" or "pretrained:VERSION". It
            replaces the layer's arguments.
        lr: The learning rate of the ADMM parameters.
        guide_lr: The learning rate of the guide's hidden kernels; the rest of it takes a tenth.
        colour: Let the guide see colour, also if that of `start_from` does not.
        compile: Compile the training step. Checkpoints are the same either way.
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
        *,
        colour: bool = False,
        compile: bool = False,
    ) -> None:
        super().__init__(compile)
        self.save_hyperparameters(ignore="compile")
        self.lr, self.guide_lr = lr, guide_lr
        if start_from is not None:
            self.net = ShadingCorrection.pretrained(
                **named_weights(start_from), checkpoint=checkpoint
            )
            if colour:
                start = self.net.packed()
                config = start["config"] | {"colour": True}
                self.net = ShadingCorrection(**config, checkpoint=checkpoint)
                self.net.load_state_dict(start["state"])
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
                colour=colour,
                checkpoint=checkpoint,
            )

    def parameter_groups(self) -> list[dict[str, Any]]:
        return guided_groups(self.net, self.lr, self.guide_lr)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """The run goes on with its own layer, though "pretrained" may by now mean another."""
        if (config := checkpoint[CHECKPOINT_KEY]["config"]) != self.net.packed()["config"]:
            self.net = ShadingCorrection(**config, checkpoint=self.net.estimator.checkpoint)
        super().on_load_checkpoint(checkpoint)

    def loss(self, batch: Batch) -> Tensor:
        images, scenes, fields, masks = batch
        estimate = self.net.field(images, masks)
        return field_error(estimate, fields, scenes * masks, dark=UNSEEN_WEIGHT).mean()

    def validation_step(self, batch: Batch, index: int) -> None:
        images, scenes, fields, _ = batch
        estimate = self.net.field(images)
        error = field_error(estimate, fields, scenes).mean()
        self.log("val_error", error, prog_bar=True, sync_dist=True, batch_size=len(images))
        if index == 0 and self.trainer.is_global_zero:
            rows = [v[:10] for v in (images, fields, estimate, images / estimate, scenes)]
            tiles = torch.cat(torch.broadcast_tensors(*rows)).float()
            tiles = tiles / tiles.amax((1, 2, 3), keepdim=True).clamp(min=1e-6)
            save_image(tiles, self.preview_path(), nrow=len(rows[0]))


class ShadingData(Stream):
    """Synthetic scenes, sparse cells and your own images, under synthetic lighting.

    Args:
        images: A folder of evenly lit images, searched with its subfolders; null for none.
            Several folders are given with their weights, as `{flowers: 3, streets: 1}`.
        size: The side of the square examples.
        unshaded: The share of synthetic scenes that stay evenly lit.
        masked: The share of examples with some pixels masked out.
        reuse: How often a drawn scene is lit anew, on average. Drawing is the slow part.
        image_share: The share of examples that come from `images`. The rest are drawn.
        cell_share: The share of the synthetic examples that are sparse cells.
        unshaded_unsure: `unshaded` for images and cells, if it differs. They hold little evidence
            of their lighting, and the larger this is, the more the layer then leaves alone.
        vary: Mix the colours of the images, join them and give them skies. For photographs.
        validation_share: The share of the files in `images` that is held out.
        colour_share: The share of `images` that is shown in colour. Synthetic examples are coloured
            a third as often.
    """

    def __init__(
        self,
        images: str | dict[str, float] | None = None,
        size: int = 128,
        unshaded: float = 0.15,
        masked: float = 0.12,
        reuse: int = 3,
        *,
        image_share: float = 1.0,
        cell_share: float = 0.0,
        unshaded_unsure: float | None = None,
        vary: bool = False,
        validation_share: float = 0.1,
        colour_share: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        shares = {
            "image_share": image_share,
            "cell_share": cell_share,
            "colour_share": colour_share,
        }
        for name, share in shares.items():
            if not 0 <= share <= 1:
                raise ValueError(f"{name} must lie between 0 and 1, got {share}")
        if not 0 <= validation_share < 1:
            raise ValueError(f"validation_share must be from 0 to under 1, got {validation_share}")
        self.size, self.unshaded, self.masked, self.reuse = size, unshaded, masked, reuse
        self.unsure = unshaded if unshaded_unsure is None else unshaded_unsure
        self.files = None if images is None else photographs.mixed(images, validation_share)
        self.image_share = 0 if images is None else image_share
        self.cell_share, self.vary, self.colour_share = cell_share, vary, colour_share

    def drawer(self, *, training: bool) -> Callable[[int], Batch]:
        drawn = 1 - self.image_share
        scenes = functools.partial(_scenes, self.reuse if training else 1, self.unshaded)
        cells, tinted = functools.partial(_cells, self.unsure), self.colour_share / 3
        mixture: Mixture = [
            (drawn * (1 - self.cell_share), functools.partial(_coloured, tinted, scenes)),
            (drawn * self.cell_share, functools.partial(_coloured, tinted, cells)),
        ]
        if self.files is not None:
            pick = photographs.variation if self.vary and training else photographs.crop
            source = functools.partial(pick, self.files[0 if training else 1])
            images = functools.partial(_photographs, self.unsure, self.colour_share, source)
            mixture.append((self.image_share, images))
        return functools.partial(_draw, mixture, self.batch_size, self.size, self.masked)


def _draw(mixture: Mixture, count: int, size: int, masked: float, seed: int) -> Batch:
    rng = np.random.default_rng([seed, 1])
    # Rounding at a random offset gives every batch nearly its share of each kind.
    ends = np.floor(np.cumsum([share for share, _ in mixture]) * count + rng.random()).astype(int)
    parts = [
        make(int(number), size=(size, size), seed=seed + kind * _SEEDS_PER_KIND)
        for kind, ((_, make), number) in enumerate(zip(mixture, np.diff([0, *ends]), strict=True))
        if number
    ]
    images, scenes, fields = map(torch.cat, zip(*parts, strict=True))
    return images, scenes, fields, random_masks(rng, len(images), size, masked)


def random_masks(rng: Generator, count: int, size: int, share: float) -> Tensor:
    masks = np.ones((count, 1, size, size), bool)
    for index in np.flatnonzero(rng.random(count) < share):
        blobs = noise(rng, size, rng.uniform(1, 8))
        masks[index, 0] = blobs > np.quantile(blobs, rng.uniform(0.03, 0.6))
        masks[index, 0, :, : max(0, rng.integers(-size, size // 2))] = False
    return torch.from_numpy(masks)


def _scenes(
    reuse: int, unshaded: float, count: int, *, size: tuple[int, int], seed: int
) -> ShadedScenes:
    def recent(rng: Generator, _: int) -> Picture:
        """A scene from a window that moves on with the seed."""
        return _numbered_scene(seed * _PACE // reuse + int(rng.integers(_WINDOW)), size[0])

    source = recent if reuse > 1 else scene
    return shaded_scenes(count, size=size, unshaded=unshaded, seed=seed, source=source)


def _cells(unshaded: float, count: int, *, size: tuple[int, int], seed: int) -> ShadedScenes:
    """Half of them stand on a camera's offset, which the light does not touch."""
    drawn = shaded_scenes(count, size=size, unshaded=unshaded, seed=seed, source=sparse_cells)
    rng = np.random.default_rng([seed, 3])
    for image in drawn.images.numpy():
        if rng.random() < 0.5:
            grain = log_uniform(rng, 0.002, 0.1) * rng.standard_normal(image.shape, "f")
            image += log_uniform(rng, 0.005, 0.4) * (1 + grain)
    return drawn


def _photographs(
    unshaded: float,
    colour_share: float,
    source: Callable[[Generator, int], Picture],
    count: int,
    *,
    size: tuple[int, int],
    seed: int,
) -> ShadedScenes:
    """Some lights have a colour of their own, which deepens in the shade."""
    rng, examples = np.random.default_rng(seed), []
    for _ in range(count):
        clean = np.moveaxis(source(rng, size[0]), -1, 0)
        if len(clean) != 3 or rng.random() >= colour_share:
            clean = np.tensordot(rng.dirichlet(np.full(len(clean), 3), 1).astype("f"), clean, 1)
        field = np.ones((1, *size), "f") if rng.random() < unshaded else light(rng, *size)[None]
        tint = rng.normal(0, 0.1 * (len(clean) > 1 and rng.random() < 0.25), (len(clean), 1, 1))
        image = expose(rng, clean * field ** (1 + tint - tint.mean()).astype("f"))
        image = np.broadcast_to(image, (3 if colour_share else 1, *size))
        examples.append((image, clean.mean(0, keepdims=True), field))
    return ShadedScenes(*(torch.from_numpy(np.array(v, "f")) for v in zip(*examples, strict=True)))


def _coloured(
    share: float, make: Callable[..., ShadedScenes], count: int, *, size: tuple[int, int], seed: int
) -> ShadedScenes:
    """Grey examples, of which some get hues that follow the scene's tones, as a stain's do."""
    drawn, rng = make(count, size=size, seed=seed), np.random.default_rng([seed, 7])
    if not share:
        return drawn
    images = drawn.images.repeat(1, 3, 1, 1).numpy()
    for index in np.flatnonzero(rng.random(count) < share):
        tones, (base, depth, stray) = drawn.scenes[index].numpy(), rng.normal(0, 1, (3, 3, 1, 1))
        log = log_uniform(rng, 0.03, 1) * base + log_uniform(rng, 0.03, 1) * depth * (1 - tones)
        log += log_uniform(rng, 0.003, 0.1) * stray * noise(rng, size[0], rng.uniform(1, 30), 1)
        images[index] *= np.exp(log) / np.exp(log).mean(0)
    return drawn._replace(images=torch.from_numpy(images))


_WINDOW = 256
_PACE = 12  # about as many scenes as a batch holds
_SEEDS_PER_KIND = 2**60


@functools.lru_cache(8 * _WINDOW)
def _numbered_scene(number: int, size: int) -> Picture:
    rng = np.random.default_rng([number, 2])
    return scene(rng, max(16, int(size * rng.choice([0.5, 1, 1, 1.25, 1.5]))))
