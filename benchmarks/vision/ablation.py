"""What the unrolled program adds: the layer, beside its U-Net predicting the field directly.

Both train from the start, on the same batches, with `ShadingTask`'s default settings.
"""

import argparse
import time

import torch
from lightning.pytorch import Trainer, seed_everything
from torch import Tensor, nn

from benchmarks.timing import hardware, table
from benchmarks.vision.shading import (
    MORE_PICTURES,
    PICTURES,
    SIZE,
    mean_error,
    sample_pictures,
    under_lights,
)
from torchbh.synthetic import shaded_scenes
from torchbh.vision.guide import Guide
from train.shading import ShadingData, ShadingTask

WIDTH = 30


class Direct(nn.Module):
    """Stands in for the layer's estimator."""

    grid = 32

    def __init__(self) -> None:
        super().__init__()
        self.guide = Guide(WIDTH, outputs=1)

    def forward(self, brightness: Tensor, coverage: Tensor, colours: Tensor | None) -> Tensor:
        return self.guide(brightness, coverage, colours)[:, 0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=800)
    steps = parser.parse_args().steps
    torch.set_flush_denormal(True)
    sets = {
        "Synthetic scenes": shaded_scenes(96, size=SIZE, unshaded=0, seed=0),
        "Real pictures": under_lights(sample_pictures(f"{PICTURES} {MORE_PICTURES}"), 4),
        "Unshaded": shaded_scenes(48, size=SIZE, unshaded=1, seed=1),
    }
    rows = []
    for name in ("U-Net and unrolled program", "U-Net alone"):
        seed_everything(0, verbose=False)
        task = ShadingTask(guide_width=WIDTH)
        if name == "U-Net alone":
            task.net.estimator = Direct()  # type: ignore[assignment]
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = Trainer(max_epochs=1, limit_val_batches=0, gradient_clip_val=1.0, **quiet)  # type: ignore[arg-type]
        start = time.process_time()
        trainer.fit(task, ShadingData(batch_size=16, batches_per_epoch=steps))
        seconds = time.process_time() - start
        with torch.no_grad():
            errors = [mean_error(task.net.field(data.images), data) for data in sets.values()]
        rows.append([name, *(f"{v:.3f}" for v in errors), f"{seconds:.0f}"])
    print(hardware(), table([f"After {steps} steps", *sets, "CPU seconds"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
