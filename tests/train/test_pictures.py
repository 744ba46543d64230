import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from PIL import Image

from tests.helpers import shaded
from torchbh import BranchHull
from train.export import export
from train.mri import MriData, MriTask
from train.pictures import PictureData, PictureTask

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning:lightning.*")]
FEW = {"batch_size": 1, "batches_per_epoch": 2, "validation_batches": 1}


@pytest.mark.parametrize(
    ("task", "data"),
    [
        (lambda: PictureTask(16, channels=3, light_atoms=3, num_layers=2, width=4), PictureData),
        (lambda: MriTask(num_layers=3), MriData),
    ],
)
def test_a_run_learns_previews_and_exports(task, data, tmp_path):
    (tmp_path / "own").mkdir()
    Image.fromarray((255 * shaded()).astype(np.uint8)).save(tmp_path / "own/a.png")
    task = task()
    before = task.net.schedule.splits.detach().clone()
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = Trainer(accelerator="cpu", max_epochs=1, default_root_dir=tmp_path, **quiet)
    trainer.fit(task, data(str(tmp_path / "own"), **FEW))
    export(tmp_path / "last.ckpt", tmp_path / "weights.pt")
    after = BranchHull.pretrained(tmp_path / "weights.pt").schedule.splits
    assert torch.equal(after, task.net.schedule.splits) and not torch.equal(after, before)
    assert (tmp_path / "previews/epoch-000.png").exists()
