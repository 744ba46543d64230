"""Runs that stop, share their work among ranks, diverge, or are compiled."""

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.testing import assert_close

from tests.helpers import first_quick
from train import task as tasks
from train.page import PageData, PageTask
from train.resuming import Place
from train.shading import ShadingData, ShadingTask
from train.sparse import SparseData, SparseTask
from train.stream import Seeds
from train.tuned import TunedData, TunedTask

pytestmark = pytest.mark.filterwarnings("ignore")


class Stop(Callback):
    """As `max_time` does."""

    def __init__(self, batches):
        self.batches = batches

    def on_train_batch_end(self, trainer, *_):
        self.batches -= 1
        trainer.should_stop = not self.batches


def trainer(folder, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return Trainer(accelerator="cpu", default_root_dir=folder, **quiet | options)


def run(folder, start=None, task=None, workers=0, **options):
    task = task or SparseTask(L=20, K=10, N=10, num_layers=2)
    task.validation_step = lambda *_: None
    data = SparseData(
        2, batch_size=2, batches_per_epoch=5, validation_batches=1, num_workers=workers
    )
    trainer(folder, max_epochs=3, **options).fit(task, data, ckpt_path=start, weights_only=True)
    return task.state_dict()


@pytest.mark.parametrize(
    "options",
    first_quick([{"reload_dataloaders_every_n_epochs": 1}, {}, {"accumulate_grad_batches": 2}]),
)
def test_stopped_at_any_step_and_resumed(tmp_path, options):
    every = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=1, save_top_k=-1)
    whole = run(tmp_path, callbacks=[every], **options)
    starts = sorted(tmp_path.glob("step=*.ckpt"))
    for batches in (3, 4, 5, 6, 7, 10, 14):
        run(tmp_path / str(batches), callbacks=[Stop(batches)], **options)
        starts.append(tmp_path / str(batches) / "last.ckpt")
    for start in starts:
        assert_close(run(tmp_path, start, **options), whole, rtol=0, atol=0, msg=str(start))


def test_stopped_twice_with_workers(tmp_path):
    run(tmp_path, callbacks=[Stop(2)])
    run(tmp_path, tmp_path / "last.ckpt", callbacks=[Stop(6)], workers=1)
    assert_close(run(tmp_path, tmp_path / "last.ckpt"), run(tmp_path), rtol=0, atol=0)


def test_ranks_that_do_not_divide_an_epoch_repeat_nothing():
    places = [lambda: Place(0), lambda: Place(1)]
    shares = [list(Seeds(0, 250, rank, 8, place)) for rank in range(8) for place in places]
    assert {len(v) for v in shares} == {32} and len(set().union(*shares)) == 512


def test_half_precision_is_refused(tmp_path):
    with pytest.raises(ValueError, match="16-mixed or bf16-true"):
        run(tmp_path, precision="16-true")


@pytest.mark.parametrize("step", [7, 9])
@pytest.mark.parametrize("what", ["loss", "weights"])
def test_a_run_that_diverges_keeps_its_last_good_checkpoint(tmp_path, what, step):
    class Diverging(SparseTask):
        def loss(self, batch):
            spoiled = what == "loss" and self.global_step == step
            return super().loss(batch) + (torch.nan if spoiled else 0)

        def on_after_backward(self):
            if self.global_step == step:
                self.net.schedule.log_rho.grad[0] = torch.nan

    with pytest.raises(FloatingPointError, match=f"the {what} .* not finite"):
        run(tmp_path, task=Diverging(L=20, K=10, N=10, num_layers=2))
    kept = torch.load(tmp_path / "last.ckpt", weights_only=True)
    assert kept["global_step"] == 5 and all(v.isfinite().all() for v in kept["state_dict"].values())


TASKS = {
    SparseTask: ({"L": 20, "K": 10, "N": 10}, SparseData, {"sparsity": 2}),
    TunedTask: ({}, TunedData, {}),
    ShadingTask: ({"grid": 8, "atoms": 4, "guide_width": 6}, ShadingData, {"size": 32}),
    PageTask: ({"guide_width": 6}, PageData, {"size": 64, "large_share": 0}),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", TASKS, ids=lambda kind: kind.__name__)
def test_a_compiled_run_writes_the_same_checkpoint(tmp_path, monkeypatch, kind):
    graphs, real, checkpoints = [], torch.compile, []

    def traced(graph, _):  # in place of the C++ compiler, which takes minutes
        graphs.append(graph)
        return graph.forward

    monkeypatch.setattr(torch, "compile", lambda v, **kw: real(v, backend=traced, **kw))
    tasks.compiled.cache_clear()
    arguments, data, options = TASKS[kind]
    for compile in (False, True):
        torch.manual_seed(0)
        task = kind(num_layers=1, compile=compile, **arguments)
        batches = data(batch_size=2, batches_per_epoch=1, **options)
        trainer(tmp_path, max_epochs=1, limit_val_batches=0).fit(task, batches)
        checkpoints.append(torch.load(tmp_path / "last.ckpt", weights_only=True))
    tasks.compiled.cache_clear()
    assert (
        len(graphs) == (kind in (ShadingTask, PageTask))  # the others have no network to compile
        and checkpoints[0]["hyper_parameters"] == checkpoints[1]["hyper_parameters"]
    )
    assert_close(*(v["state_dict"] for v in checkpoints))
