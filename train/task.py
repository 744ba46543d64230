"""What training a sparse network and training a shading layer have in common."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import Callback, ModelCheckpoint

from torchbh import BranchHull, PageCorrection, ShadingCorrection
from train.export import CHECKPOINT_KEY
from train.optimiser import AdamWithMuon

WARM_UP_STEPS = 30


class Task(LightningModule):
    """A network, its loss and its optimiser."""

    net: BranchHull | PageCorrection | ShadingCorrection

    def parameter_groups(self) -> list[dict[str, Any]]:
        raise NotImplementedError

    def configure_optimizers(self) -> Any:
        optimiser = AdamWithMuon(self.parameter_groups(), betas=(0.9, 0.98))
        total = max(1, self.trainer.estimated_stepping_batches)

        def share(step: int) -> float:
            """Warm up, hold, and fall to zero over the last two thirds, if there is an end."""
            return max(0, min(1, (step + 1) / WARM_UP_STEPS, 1.5 * (1 - step / total)))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, share)
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]

    def configure_callbacks(self) -> list[Callback]:
        """`last.ckpt` after every epoch, unless the config checkpoints in its own way."""
        own = self.trainer.checkpoint_callback
        if not isinstance(own, ModelCheckpoint) or own.dirpath or own.filename or own.monitor:
            return []
        root = self.trainer.default_root_dir
        return [ModelCheckpoint(root, filename="last", enable_version_counter=False)]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = self.net.packed()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A resumed run keeps its place in the schedule, and takes this task's learning rates."""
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


def guided_groups(net: torch.nn.Module, lr: float, guide_lr: float) -> list[dict[str, Any]]:
    """The ADMM parameters, the guide's hidden kernels, and the rest of the guide."""
    admm, hidden, rest = [], [], []
    for name, weight in net.named_parameters():
        if ".guide." not in name:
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
