"""Learn the layers and a prior from your own recordings, under synthetic gains and noise."""

import copy
import functools
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from numpy.random import Generator
from torch import Tensor

from torchbh import BranchHull, dictionaries
from torchbh.denoiser import Denoiser
from torchbh.files.problems import read_matrix
from torchbh.files.recordings import read_recordings
from torchbh.plumbing import checks
from torchbh.plumbing.devices import require_memory
from torchbh.priors import Dense, Learned, Sparse
from torchbh.synthetic.signals import smooth_gains
from train.export import CHECKPOINT_KEY
from train.frames import FASTEST, Frames, cropped, split, varied
from train.stream import Stream
from train.task import Task, guided_groups

MEAN_SPREAD = 0.05  # of the gain's mean, beside that of its other atoms: it fixes the scale
SLOWEST = 30  # frames in the period of a drift; any slower is flat within one
BYTES = 64  # for each entry of a dictionary, with its copies and its factors
FLOOR = 1e-3  # an error below this gains nothing more


class Examples(NamedTuple):
    y: Tensor
    gains: Tensor
    signals: Tensor  # before the sensing matrix


class SignalTask(Task):
    """Minimise the logs of the errors of the signal and of the gain, in `y = gain (A signal)`.

    Args:
        length: The samples in a frame.
        atoms: The signal's dictionary: "dct", "identity", an orthogonal wavelet such as "db4", or
            a .npy file with orthonormal columns.
        gain_atoms: How many cosines the gain is made of: the fewer, the smoother. Or a .npy file
            whose columns can make a constant.
        sensing: A: null for the identity, a number of Gaussian rows, or a .npy file.
        num_layers: The depth.
        width: Of the stock network in the signal's prior; 0 learns the schedule alone.
        lam: The price of slack at the start, for noisy data; null for no slack.
        checkpoint: Recompute layers in the backward pass, to save memory.
        lr: The learning rate of the schedule.
        guide_lr: That of the network's hidden kernels; the rest of it takes a tenth.
        compile: Compile one step for all layers. Checkpoints are the same either way.
    """

    net: BranchHull
    A: Tensor
    basis: Tensor

    def __init__(
        self,
        length: int = 256,
        atoms: str = "db4",
        gain_atoms: int | str = 6,
        sensing: int | str | None = None,
        num_layers: int = 8,
        width: int = 48,
        lam: float | None = None,
        checkpoint: bool = False,
        lr: float = 0.03,
        guide_lr: float = 0.03,
        *,
        compile: bool = False,
    ) -> None:
        super().__init__(compile)
        self.save_hyperparameters(ignore="compile")
        self.lr, self.guide_lr = lr, guide_lr
        needed, who = (
            BYTES * checks.count("length", length, least=8) ** 2,
            f"--model.length {length}",
        )
        require_memory(needed, torch.device("cpu"), who, "`torchbh restore` joins short frames")
        basis, A = _basis(atoms, length), _sensing(sensing, length)
        B = (
            _file("gain_atoms", gain_atoms, rows=len(A))
            if isinstance(gain_atoms, str)
            else dictionaries.dct(len(A), gain_atoms)
        )
        self.register_buffer("A", A)
        self.register_buffer("basis", basis)
        centre = torch.linalg.lstsq(B, torch.ones(len(B), 1)).solution[:, 0]
        centre = centre * (centre.abs() > 1e-4 * centre.abs().max())
        spread = centre.norm() * torch.where(centre != 0, MEAN_SPREAD, 1)
        of_m = Learned(Denoiser(width), basis=basis) if width else Sparse()
        self.net = BranchHull(
            *(B, A @ basis, None, lam),
            num_layers=num_layers,
            learnable=True,
            per_split=True,
            tighten=True,
            checkpoint=checkpoint,
            priors=(Dense(spread, centre=centre), of_m),
            compile=compile,
        )

    def parameter_groups(self) -> list[dict[str, Any]]:
        groups = guided_groups(self.net, self.lr, self.guide_lr, guide=".module.")
        return [group for group in groups if group["params"]]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Behind a sensing matrix `restore` needs the basis, which only a `Learned` prior holds."""
        super().on_save_checkpoint(checkpoint)
        if self.hparams["sensing"] is not None and not self.hparams["width"]:
            net = copy.deepcopy(self.net)
            net.priors[1] = Learned(Denoiser(1), basis=self.basis)  # which starts at zero
            checkpoint[CHECKPOINT_KEY] = net.with_dictionaries(net.B, net.C).packed()

    def restored(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The gains and the signals."""
        found = self.net(y)
        return found.w, found.m @ self.basis.to(found.m.dtype).T

    def errors(self, batch: Examples) -> tuple[Tensor, Tensor]:
        """Of each gain and of each signal, relative to its size."""
        gains, signals = (
            (found - true).norm(dim=-1) / true.norm(dim=-1)
            for found, true in zip(self.restored(batch.y), batch[1:], strict=True)
        )
        return gains, signals

    def loss(self, batch: Examples) -> Tensor:
        return sum((v / FLOOR + 1).log().mean() for v in self.errors(batch))  # type: ignore[return-value]

    def training_step(self, batch: Examples) -> Tensor:
        loss = self.loss(batch)
        self.log("train_loss", loss, prog_bar=True, batch_size=len(batch.y))
        return loss

    def validation_step(self, batch: Examples, index: int) -> None:
        gains, signals = self.errors(batch)
        scores = {"val_gain": gains.median(), "val_signal": signals.median()}
        self.log_dict(scores, prog_bar=True, sync_dist=True, batch_size=len(batch.y))
        if index == 0 and self.trainer.is_global_zero:
            self._preview(batch)

    def _preview(self, batch: Examples) -> None:
        figure, found = Figure(figsize=(12, 6), layout="constrained"), self.restored(batch.y)
        panels = figure.subplots(3, min(3, len(batch.y)), squeeze=False)
        for i, column in enumerate(panels.T):
            column[0].plot(batch.y[i].float().cpu(), "k", lw=1)
            for axes, true, ours in zip(column[1:], batch[1:], found, strict=True):
                axes.plot(true[i].float().cpu(), color="0.7", lw=3, label="truth")
                axes.plot(ours[i].float().cpu(), lw=1, label="result")
        for axes, name in zip(panels[:, 0], ("y", "gain", "signal"), strict=True):
            axes.set_ylabel(name)
        panels[1, 0].legend()
        figure.savefig(self.preview_path())


class SignalData(Stream):
    """Frames of your recordings, under gains from the network's own dictionary.

    Args:
        signals: A .npy, .npz, .mat or .wav file, or a folder of them, of any type and scale.
        depth: How far the gains reach from 1.
        noise: What is added to y, beside its root mean square.
        validation_share: The last part, of each recording or of many, that is held out.
        augment: Train on frames at other speeds, upside down and backwards too. It suits sound, of
            which a few seconds are otherwise learned by heart, and not signals with a direction.
        drift: The share of gains that are a piece of a wave of one to thirty frames.
    """

    def __init__(
        self,
        signals: str | None = None,
        depth: float = 0.6,
        noise: float = 0.002,
        validation_share: float = 0.15,
        augment: bool = False,
        *,
        drift: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        for name, share in (("depth", depth), ("validation_share", validation_share)):
            if not 0 < share < 1:
                raise ValueError(f"{name} must lie between 0 and 1, got {share}")
        if not noise >= 0:
            raise ValueError(f"noise must not be negative, got {noise}")
        if not 0 <= drift <= 1:
            raise ValueError(f"drift must be a share between 0 and 1, got {drift}")
        self.path, self.depth, self.noise, self.share = signals, depth, noise, validation_share
        self.augment, self.drift = augment, drift
        self._frames: dict[int, tuple[Frames, Frames]] = {}

    def frames(self, length: int) -> tuple[Frames, Frames]:
        """For training, and for validation. The files are read once."""
        if self.path is None:
            raise ValueError("name your recordings with --data.signals FILE_OR_FOLDER")
        if length not in self._frames:
            recordings, notes = read_recordings(Path(self.path), length)
            training, validation, more = split(recordings, length, self.share)
            if self.trainer is None or self.trainer.is_global_zero:
                for note in notes + more:
                    print(f"train: note: {note}", file=sys.stderr)
            self._frames[length] = training, validation
        return self._frames[length]

    def drawer(self, *, training: bool) -> Callable[[int], Examples]:
        assert self.trainer is not None
        return self.drawer_for(self.trainer.lightning_module, training=training)

    def drawer_for(self, task: Any, *, training: bool) -> Callable[[int], Examples]:
        B, A = task.net.B.float().cpu(), task.A.float().cpu()
        length = A.shape[1]
        source = self.frames(math.ceil(length * FASTEST) if self.augment else length)[not training]
        frames = functools.partial(varied if training and self.augment else cropped, source, length)
        gains = functools.partial(_gains, B, self.depth, self.drift)
        return functools.partial(_draw, frames, gains, A, self.batch_size, self.noise)


def _gains(B: Tensor, depth: float, drift: float, count: int, seed: int) -> Tensor:
    """With a mean of 1, since one frame cannot show more."""
    gains, slow = smooth_gains(B, count, depth=depth, seed=seed) @ B.T, round(drift * count)
    period, phase = torch.from_numpy(np.random.default_rng([seed, 9]).random((2, slow, 1), "f"))
    turns = phase + torch.linspace(0, 1, len(B)) / SLOWEST**period
    waves = (1 + depth * (2 * math.pi * turns).cos()) @ (B @ B.pinverse())
    gains[:slow] = waves / waves.mean(-1, keepdim=True)
    return gains


def _draw(
    frames: Callable[[Generator, int], np.ndarray],
    draw_gains: Callable[[int, int], Tensor],
    A: Tensor,
    count: int,
    noise: float,
    seed: int,
) -> Examples:
    rng = np.random.default_rng([seed, 8])
    signals = torch.from_numpy(frames(rng, count)).float()
    gains = draw_gains(count, seed)
    y = gains * (signals @ A.T)
    added = torch.from_numpy(rng.standard_normal(y.shape, np.float32))
    return Examples(y + noise * y.square().mean(-1, keepdim=True).sqrt() * added, gains, signals)


def _basis(atoms: str, length: int) -> Tensor:
    if atoms.lower().endswith(".npy"):
        basis = _file("atoms", atoms, rows=length)
        if not torch.allclose(basis.T @ basis, torch.eye(basis.shape[1]), atol=1e-3):
            raise ValueError(f"the columns in {atoms} must be orthonormal; take the Q of their QR")
        return basis
    if atoms in ("dct", "identity"):
        return dictionaries.dct(length, length) if atoms == "dct" else torch.eye(length)
    if length % 2:
        raise ValueError(f"wavelets need an even length, got {length}; or use --model.atoms dct")
    return dictionaries.wavelet(length, name=atoms)


def _sensing(sensing: int | str | None, length: int) -> Tensor:
    if isinstance(sensing, str):
        return _file("sensing", sensing, columns=length)
    return torch.eye(length) if sensing is None else dictionaries.gaussian(sensing, length, seed=0)


def _file(option: str, path: str, *, rows: int | None = None, columns: int | None = None) -> Tensor:
    matrix = read_matrix(Path(path)).float()
    if matrix.shape != (rows or len(matrix), columns or matrix.shape[1]):
        wanted = f"{rows} rows" if rows else f"{columns} columns"
        raise ValueError(
            f"{option}: {path} must have {wanted}, but has shape {tuple(matrix.shape)}"
        )
    return matrix
