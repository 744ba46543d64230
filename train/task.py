"""What every task has in common."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from matplotlib.figure import Figure
from torch import Tensor

from torchbh import BranchHull, PageCorrection, ShadingCorrection
from train.export import CHECKPOINT_KEY
from train.optimiser import AdamWithMuon
from train.resuming import reopen_epoch
from train.stopping import SaveOnSigterm
from train.stream import Stream

WARM_UP_STEPS = 30


class Task(LightningModule):
    """A network, its loss and its optimiser."""

    net: BranchHull | PageCorrection | ShadingCorrection

    def __init__(self, compile: bool = False) -> None:
        super().__init__()
        self.compiled = compile

    def parameter_groups(self) -> list[dict[str, Any]]:
        raise NotImplementedError

    def loss(self, batch: Any) -> Tensor:
        raise NotImplementedError

    def run(self, function: Callable[..., Tensor], *arguments: Any) -> Tensor:
        """Compiled, if the task is. No module is wrapped, so checkpoints keep their names."""
        return (compiled(function) if self.compiled else function)(*arguments)

    def training_step(self, batch: Any) -> Tensor:
        loss = self.run(type(self).loss, self, batch)
        self.log("train_error", loss, prog_bar=True, batch_size=len(batch[0]))
        return loss

    def configure_optimizers(self) -> Any:
        optimiser = AdamWithMuon(self.parameter_groups(), betas=(0.9, 0.98))
        total = max(1, self.trainer.estimated_stepping_batches)

        def share(step: int) -> float:
            """Warm up, hold, and fall to zero over the last two thirds, if there is an end."""
            return max(0, min(1, (step + 1) / WARM_UP_STEPS, 1.5 * (1 - step / total)))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, share)
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]

    def configure_callbacks(self) -> list[Callback]:
        """`last.ckpt` after every epoch, unless the config checkpoints in its own way; and
        on SIGTERM, unless it turns checkpoints off."""
        own, callbacks = self.trainer.checkpoint_callback, [SaveOnSigterm()]
        if not isinstance(own, ModelCheckpoint) or own.dirpath or own.filename or own.monitor:
            return [*callbacks] if own else []
        root = self.trainer.default_root_dir
        return [*callbacks, ModelCheckpoint(root, filename="last", enable_version_counter=False)]

    def setup(self, stage: str) -> None:
        if stage == "fit" and self.trainer.precision == "16-true":
            raise ValueError("Adam's moments underflow in 16-true; use 16-mixed or bf16-true")

    def on_before_backward(self, loss: Tensor) -> None:
        self._check_finite("the loss is", loss)

    def on_train_batch_end(self, *_: Any) -> None:
        self._check_finite("the weights are", *self.parameters())

    def _check_finite(self, subject: str, *values: Tensor) -> None:
        if any(type(v).__module__.endswith("lr_finder") for v in self.trainer.callbacks):  # type: ignore[attr-defined]
            return  # which looks for the rate at which this happens
        if not torch.cat([v.detach().flatten() for v in values]).isfinite().all():
            raise FloatingPointError(
                f"{subject} not finite at step {self.global_step}; the last checkpoint is from "
                "before that, so resume from it with a lower --model.lr"
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._check_finite("the weights are", *self.parameters())
        checkpoint[CHECKPOINT_KEY] = self.net.packed()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A resumed run keeps its place in the data and the schedule, at this task's rates."""
        if isinstance(data := getattr(self._trainer, "datamodule", None), Stream):
            data.resumed_at = reopen_epoch(checkpoint, self.trainer.accumulate_grad_batches)
        rates = [group["lr"] for group in self.parameter_groups()]
        stored = (checkpoint.get(key, ()) for key in ("optimizer_states", "lr_schedulers"))
        for optimiser, schedule in zip(*stored, strict=False):
            for group, rate in zip(optimiser["param_groups"], rates, strict=True):
                before = group.get("initial_lr", group["lr"])
                group.update(lr=group["lr"] * rate / before if before else rate, initial_lr=rate)
            schedule["base_lrs"] = rates

    def preview_path(self) -> Path:
        folder = Path(self.trainer.default_root_dir) / "previews"
        folder.mkdir(parents=True, exist_ok=True)
        return folder / f"epoch-{self.current_epoch:03d}.png"


@functools.cache
def compiled(function: Callable[..., Any], *, dynamic: bool = False) -> Callable[..., Any]:
    # Wide and tall dictionaries, and a first and a later layer, each need a version of their own.
    limit = torch._dynamo.config.patch(recompile_limit=32)
    return limit(torch.compile(function, dynamic=dynamic))


def save_pictures(path: Path, rows: dict[str, Any]) -> None:
    """A preview of the first few in each named row, which are (H, W) or (C, H, W)."""
    count = min(4, *map(len, rows.values()))
    figure = Figure(figsize=(2.5 * count, 2.5 * len(rows)), layout="constrained")
    panels = figure.subplots(len(rows), count, squeeze=False)
    for line, (name, pictures) in zip(panels, rows.items(), strict=True):
        line[0].set_ylabel(name)
        for axes, picture in zip(line, pictures, strict=False):
            shown = picture.float().cpu().view(-1, *picture.shape[-2:]).movedim(0, -1)
            axes.imshow((shown / shown.max()).clamp(0, 1), cmap="gray", vmin=0)
            axes.set(xticks=[], yticks=[])
    figure.savefig(path)


def guided_groups(
    net: torch.nn.Module, lr: float, guide_lr: float, guide: str = ".guide."
) -> list[dict[str, Any]]:
    """The ADMM parameters, the guide's hidden kernels, and the rest of the guide."""
    admm, hidden, rest = [], [], []
    for name, weight in net.named_parameters():
        if guide not in name:
            admm.append(weight)
        elif weight.ndim > 1 and ".head." not in name:
            hidden.append(weight)
        else:
            rest.append(weight)
    return [
        {"params": admm, "lr": lr},
        {"params": hidden, "lr": guide_lr, "muon": True},
        {"params": rest, "lr": guide_lr / 10},
    ]


def named_weights(start_from: str) -> dict[str, Any]:
    """The arguments of `pretrained`, for a file's name, "pretrained" or "pretrained:VERSION"."""
    if shipped := re.fullmatch(r"pretrained(?::(\d+))?", start_from):
        return {"version": int(shipped[1]) if shipped[1] else None}
    return {"path": start_from}
