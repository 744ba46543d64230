"""Learn the layers and a prior from your own pictures, under synthetic light, blur and holes."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbh import BranchHull
from torchbh.denoiser import PictureDenoiser
from torchbh.files.problems import read_matrix
from torchbh.operators import DCT2, BlockDiagonal, Convolution, Identity, Repeated
from torchbh.plumbing import checks
from torchbh.priors import Dense, Learned, Sparse
from torchbh.synthetic.lighting import light
from train import photographs
from train.stream import Stream
from train.task import Task, guided_groups, save_pictures

MEAN_SPREAD = 0.05  # of the light's mean, beside that of its other atoms: it fixes the scale
FIRST_TRUST = 0.05  # the first weight of the misfit: a prior that is not trained removes no noise


class Examples(NamedTuple):
    """Each is (batch, channels H W)."""

    y: Tensor
    mask: Tensor
    pictures: Tensor


class PictureTask(Task):
    """Minimise the log of the picture's error, in `y = blur(light picture) + noise`.

    Args:
        size: The side of the pictures.
        channels: 1 for grey, or 3 for colour.
        blur: The standard deviation of a Gaussian in pixels, a .npy file with a kernel, or null.
        noise: Its standard deviation, for pictures in [0, 1].
        light_atoms: The cosines of the light along each side: the fewer, the smoother.
        num_layers: The depth.
        width: Of the stock network in the picture's prior.
        checkpoint: Recompute layers in the backward pass, to save memory.
        lr: The learning rate of the schedule.
        guide_lr: That of the network's hidden kernels; the rest of it takes a tenth.
    """

    net: BranchHull

    def __init__(
        self,
        size: int = 64,
        channels: int = 1,
        blur: float | str | None = 1.5,
        noise: float = 0.01,
        light_atoms: int = 6,
        num_layers: int = 5,
        width: int = 48,
        checkpoint: bool = False,
        lr: float = 0.03,
        guide_lr: float = 0.03,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        if channels not in (1, 3):
            raise ValueError(f"channels must be 1 or 3, got {channels}")
        self.lr, self.guide_lr = lr, guide_lr
        self.shape = (channels, checks.count("size", size, least=8), size)
        cosines = DCT2(size, size, atoms=light_atoms)
        is_mean = torch.arange(cosines.shape[1]) == 0
        of_light = Dense(size * torch.where(is_mean, MEAN_SPREAD, 1), centre=size * is_mean.float())
        of_picture = Learned(PictureDenoiser(channels, width), Sparse(0.0), shape=self.shape)
        A = None if blur is None else Convolution(_kernel(blur), (size, size))
        self.net = BranchHull(
            Repeated(cosines, channels),
            Identity(math.prod(self.shape)),
            operator=A and BlockDiagonal(A, channels),
            noise=noise,
            priors=(of_light, of_picture),
            num_layers=num_layers,
            learnable=True,
            per_split=True,
            tighten=True,
            checkpoint=checkpoint,
        )
        with torch.no_grad():
            self.net.get_parameter("schedule.splits")[:, -1, 1] = math.log(FIRST_TRUST)

    def parameter_groups(self) -> list[dict[str, Any]]:
        return guided_groups(self.net, self.lr, self.guide_lr, guide=".module.")

    def loss(self, batch: Examples) -> Tensor:
        return -psnr(self.net(batch.y, mask=batch.mask).x, batch.pictures).mean() / 10

    def validation_step(self, batch: Examples, index: int) -> None:
        found = self.net(batch.y, mask=batch.mask)
        score = psnr(found.x, batch.pictures).mean()
        self.log("val_psnr", score, prog_bar=True, sync_dist=True, batch_size=len(batch.y))
        if index == 0 and self.trainer.is_global_zero:
            rows = {"y": batch.y, "light": found.w, "result": found.x, "truth": batch.pictures}
            shown = {name: v.unflatten(-1, self.shape) for name, v in rows.items()}
            save_pictures(self.preview_path(), shown)


class PictureData(Stream):
    """Crops of your pictures, as the network's own operator and noise would give them.

    Args:
        images: A folder of evenly lit pictures, or several with their weights.
        depth: The power to which the light is raised: 0 is even, and 1 has deep shadows.
        missing: The largest share of pixels that a picture loses.
        validation_share: Of the pictures, to hold out.
    """

    def __init__(
        self,
        images: str | dict[str, float] | None = None,
        depth: float = 0.6,
        missing: float = 0.3,
        validation_share: float = 0.2,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        shares = {"missing": missing, "validation_share": validation_share}
        for name, share in shares.items():
            if not 0 <= share < 1:
                raise ValueError(f"{name} must be at least 0 and below 1, got {share}")
        self.files = None if images is None else photographs.mixed(images, validation_share)
        self.depth, self.missing = depth, missing

    def drawer(self, *, training: bool) -> Callable[[int], Examples]:
        assert self.trainer is not None
        return self.drawer_for(self.trainer.lightning_module, training=training)

    def drawer_for(self, task: Any, *, training: bool) -> Callable[[int], Examples]:
        if self.files is None:
            raise ValueError("name your pictures with --data.images FOLDER")
        blur, shape = task.hparams.blur, (self.batch_size, *task.shape)
        A = None if blur is None else Convolution(_kernel(blur), shape[2:])
        damage = A, task.hparams.noise, self.depth, self.missing
        return functools.partial(_draw, self.files[not training], shape, *damage)


def psnr(found: Tensor, truth: Tensor) -> Tensor:
    return -10 * ((found - truth).square().mean(-1) + 1e-10).log10()


def _draw(
    files: list[Path],
    shape: tuple[int, ...],
    A: Convolution | None,
    noise: float,
    depth: float,
    missing: float,
    seed: int,
) -> Examples:
    rng, (count, channels, side, _) = np.random.default_rng([seed, 10]), shape
    crops = [np.moveaxis(photographs.crop(files, rng, side), -1, 0) for _ in range(count)]
    coloured = [v if len(v) == channels else v.mean(0)[None].repeat(channels, 0) for v in crops]
    pictures = torch.tensor(np.array(coloured, "f")).flatten(2)
    lights = torch.tensor(np.array([light(rng, side, side) for _ in crops])).view(count, 1, -1)
    lit = pictures * lights**depth / (lights**depth).mean(-1, keepdim=True)
    y = (lit if A is None else A(lit)) + noise * torch.tensor(rng.standard_normal(lit.shape, "f"))
    kept = rng.random(lights.shape) >= rng.uniform(0, missing, (count, 1, 1))
    mask = torch.tensor(kept).expand_as(y)
    return Examples((y * mask).flatten(1), mask.flatten(1), pictures.flatten(1))


def _kernel(blur: float | str) -> Tensor:
    if isinstance(blur, str):
        return read_matrix(Path(blur)).float()
    reach = math.ceil(3 * checks.positive("blur", blur))
    line = (-((torch.arange(-reach, reach + 1) / blur) ** 2) / 2).softmax(0)
    return line[:, None] * line
