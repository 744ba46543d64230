"""What training a sparse network and training a shading layer have in common."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import Callback, ModelCheckpoint

from torchbh import BranchHull, ShadingCorrection
from train.export import CHECKPOINT_KEY
from train.optimiser import AdamWithMuon

WARM_UP_STEPS = 30


class Task(LightningModule):
    """A network, its loss and its optimiser."""

    net: BranchHull | ShadingCorrection

    def parameter_groups(self) -> list[dict[str, Any]]:
        raise NotImplementedError

    def configure_optimizers(self) -> Any:
        optimiser = AdamWithMuon(self.parameter_groups(), betas=(0.9, 0.98))
        total = max(1, int(self.trainer.estimated_stepping_batches))

        def share(step: int) -> float:
            """Warm up, hold, and fall to zero over the last two thirds."""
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
        checkpoint[CHECKPOINT_KEY] = self.net._pack()

    def preview_path(self) -> Path:
        folder = Path(self.trainer.default_root_dir) / "previews"
        folder.mkdir(parents=True, exist_ok=True)
        return folder / f"epoch-{self.current_epoch:03d}.png"
