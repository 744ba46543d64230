import shutil

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.tuner import Tuner
from PIL import Image
from torch.testing import assert_close

from tests.helpers import ROOT, python, shaded
from torchbh import BranchHull, ShadingCorrection
from torchbh.synthetic import recovery_error, shaded_scenes, sparse_problems
from train import cli
from train.export import export
from train.shading import ShadingData
from train.sparse import SparseData, SparseTask

BRIEF = ["--trainer.max_epochs=1", "--data.batches_per_epoch=2", "--data.validation_batches=1"]


def fit(config, folder, *options):
    arguments = [f"--config=configs/{config}.yaml", f"--trainer.default_root_dir={folder}"]
    done = python("-m", "train", "fit", *arguments, "--trainer.accelerator=cpu", *options)
    assert done.returncode == 0, done.stderr
    return torch.load(folder / "last.ckpt", weights_only=True)


@pytest.mark.slow
def test_smoke_run_logs_exports_and_resumes(tmp_path):
    every_epoch = (
        "{class_path: ModelCheckpoint, init_args: {dirpath: %s, save_top_k: -1, save_last: true}}"
    )
    whole = fit("smoke", tmp_path, f"--trainer.callbacks=[{every_epoch % tmp_path}]")
    assert "val_error" in next(tmp_path.rglob("metrics.csv")).read_text()
    assert len(list(tmp_path.glob("previews/*.png"))) == 2

    resumed = fit("smoke", tmp_path / "again", f"--ckpt_path={tmp_path / 'epoch=0-step=10.ckpt'}")
    assert resumed["global_step"] == 20
    assert_close(resumed["state_dict"], whole["state_dict"])

    assert (
        python("-m", "train", "export", tmp_path / "last.ckpt", "-o", tmp_path / "w.pt").returncode
        == 0
    )
    layer = ShadingCorrection.pretrained(tmp_path / "w.pt")
    assert_close(layer.state_dict(prefix="net."), whole["state_dict"])


@pytest.mark.slow
def test_two_processes_train_on_a_folder_of_images(tmp_path):
    Image.fromarray((255 * shaded()).astype(np.uint8)).save(tmp_path / "a.png")
    options = ["--trainer.devices=2", "--trainer.strategy=ddp", f"--data.images={tmp_path}"]
    assert fit("smoke", tmp_path / "run", *options)["global_step"] == 10


@pytest.mark.slow
def test_own_dictionaries(tmp_path):
    B = np.random.default_rng(0).standard_normal((30, 12)).astype("f")
    np.savez(tmp_path / "d.npz", B=B, C=B[::-1])
    fit("robust", tmp_path, *BRIEF, f"--model.dictionaries={tmp_path / 'd.npz'}")
    export(tmp_path / "last.ckpt", tmp_path / "w.pt")
    net = BranchHull.pretrained(tmp_path / "w.pt")
    assert (net.B.numpy() == B).all() and net.schedule.log_lam.any()


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.yaml")), ids=lambda path: path.stem)
def test_every_config_builds(path, monkeypatch):
    built = []
    monkeypatch.setattr(cli.Cli, "_run_subcommand", lambda self, _: built.append(self.model))
    monkeypatch.setattr(torch, "set_flush_denormal", bool)
    start = ["--model.start_from=pretrained"] * path.stem.endswith("-finish")
    cli.main(["fit", "--config", path.stem, "--threads=null", *start], "train")
    assert list(built[0].net.parameters())


@pytest.mark.slow
def test_the_built_package_trains_in_any_folder(tmp_path):
    for name in ("torchbh", "train", "configs"):
        shutil.copytree(ROOT / name, tmp_path / "source" / name)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "source")
    site = tmp_path / "site"
    install = ["install", "--no-deps", "--no-build-isolation", "--no-index", f"--target={site}"]
    done = python("-m", "pip", *install, tmp_path / "source")
    assert done.returncode == 0, done.stderr
    assert {path.parent.name for path in site.glob("*/__init__.py")} == {"torchbh"}
    sources = [{v.relative_to(p) for v in p.glob("torchbh/**/*.p[yt]")} for p in (ROOT, site)]
    assert sources[0] < sources[1]
    for line in (
        ["fit", "--config", "smoke", *BRIEF, "--trainer.accelerator=cpu"],
        ["export", "runs/smoke/last.ckpt", "-o", "w.pt"],
    ):
        done = python("-m", "torchbh", "train", *line, cwd=site)
        assert done.returncode == 0, done.stderr
    assert ShadingCorrection.pretrained(site / "w.pt").estimator.schedule.log_rho.any()


@pytest.mark.slow
def test_an_old_checkpoint_resumes_at_a_new_rate_until_a_time(tmp_path):
    stored = ROOT / "tests/stored/v1/modules"
    before = torch.load(stored / "robust.ckpt", weights_only=True)
    options = [f"--config={stored / 'robust.yaml'}", f"--ckpt_path={stored / 'robust.ckpt'}"]
    options += [f"--trainer.default_root_dir={tmp_path}"]
    options += ["--model.lr=0.125", "--trainer.max_epochs=-1", "--trainer.max_time=00:00:00:02"]
    after = fit("robust", tmp_path, *options)
    assert after["global_step"] > before["global_step"]
    assert after["optimizer_states"][0]["param_groups"][0]["initial_lr"] == 0.125


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_checkpoint_of_the_second_release_resumes_and_exports(tmp_path):
    stored = ROOT / "tests/stored/v2/modules"
    export(stored / "smoke.ckpt", tmp_path / "w.pt")
    before = torch.load(stored / "smoke.ckpt", weights_only=True)
    state = ShadingCorrection.pretrained(tmp_path / "w.pt").state_dict()
    assert all(value.equal(before["state_dict"][f"net.{name}"]) for name, value in state.items())
    options = [f"--config={stored / 'smoke.yaml'}", f"--ckpt_path={stored / 'smoke.ckpt'}"]
    options += [f"--trainer.default_root_dir={tmp_path}", "--trainer.max_epochs=3"]
    assert (before["global_step"], fit("smoke", tmp_path, *options)["global_step"]) == (20, 30)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_checkpoint_of_the_third_release_resumes(tmp_path):
    stored = ROOT / "tests/stored/v3/modules"
    options = [f"--config={stored / 'tightened.yaml'}", f"--ckpt_path={stored / 'tightened.ckpt'}"]
    options += [f"--trainer.default_root_dir={tmp_path}", "--trainer.max_epochs=2"]
    assert fit("tightened", tmp_path, *options)["global_step"] == 6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_checkpoint_that_names_the_portable_task_resumes(tmp_path):
    stored = ROOT / "tests/stored/v4/modules"
    before = torch.load(stored / "tuned.ckpt", weights_only=True)
    assert before["hyper_parameters"]["_class_path"] == "train.portable.PortableTask"
    options = [f"--ckpt_path={stored / 'tuned.ckpt'}", "--trainer.max_epochs=2"]
    for name, config in (("old", stored / "tuned.yaml"), ("new", "configs/tuned.yaml")):
        given = f"--config={config}", f"--trainer.default_root_dir={tmp_path / name}", *BRIEF[1:]
        assert fit("tuned", tmp_path / name, *given, *options)["global_step"] == 4


@pytest.mark.filterwarnings("ignore")
def test_bfloat16_and_the_learning_rate_finder(tmp_path):
    def trainer(**options):
        return Trainer(accelerator="cpu", default_root_dir=tmp_path, logger=False, **options)

    task = SparseTask(L=30, K=20, N=20, num_layers=4, tighten=True)
    data = SparseData(sparsity=2, batch_size=8, batches_per_epoch=30, validation_batches=1)
    found = Tuner(trainer()).lr_find(task, data, max_lr=0.1, num_training=25, update_attr=False)
    assert len(found.results["lr"]) >= 20
    trainer(precision="bf16-true", max_epochs=1, limit_train_batches=1).fit(task, data)
    assert list(tmp_path.glob("previews/*.png"))


def test_no_batch_repeats_and_validation_is_fixed():
    def batches(loader):
        return {batch[0].numpy().tobytes() for batch in loader}

    options = {"size": 32, "batch_size": 2, "batches_per_epoch": 4, "validation_batches": 2}
    one, other = ShadingData(num_workers=2, **options), ShadingData(seed=1, **options)
    validation = batches(one.val_dataloader())
    assert validation == batches(other.val_dataloader())
    assert (
        len(batches(one.train_dataloader()) | batches(other.train_dataloader()) | validation) == 10
    )


def test_synthetic_data_follow_their_seed():
    first = shaded_scenes(60, size=(40, 56), seed=3)
    assert_close(first, shaded_scenes(60, size=(40, 56), seed=3), rtol=0, atol=0)
    assert all(v.min() >= 0 and v.max() <= 1 + 1e-6 for v in first) and first.fields.min() > 0

    B = torch.randn(100, 30)
    data = sparse_problems(B, B, 5, sparsity=4, values="gaussian", flipped=0.03)
    assert ((data.y * (data.h @ B.T) * (data.m @ B.T) < 0).sum(-1) == 3).all()
    assert ((data.h != 0).sum(-1) == 4).all()


def test_recovery_error_is_that_of_the_outer_product():
    h, m, true_h, true_m = torch.randn(4, 9)
    expected = (h.outer(m) - true_h.outer(true_m)).norm() / true_h.outer(true_m).norm()
    assert_close(recovery_error(h, m, true_h, true_m), expected)
