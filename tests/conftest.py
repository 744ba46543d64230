import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from torchbh import solve
from torchbh.cli import main

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", help="run on this device alone; by default on the CPU and CUDA")


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        absent = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
        chosen = metafunc.config.getoption("device")
        metafunc.parametrize(
            "device", [chosen] if chosen else ["cpu", pytest.param("cuda", marks=absent)]
        )


@pytest.fixture(params=["auto", "tensor"])
def engine(request, monkeypatch):
    """The default engine of `solve`, for the length of a test."""
    monkeypatch.setitem(solve.__kwdefaults__, "engine", request.param)
    return request.param


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def samples():
    """A folder of real pictures that are not ours to ship."""
    folder = os.environ.get("TORCHBH_SAMPLES")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TORCHBH_SAMPLES names no folder")
    return Path(folder)


@pytest.fixture
def torchbh(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder. Returns the exit code, stdout and stderr's lines."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        code, (out, err) = main(line.split()), capsys.readouterr()
        return code, out, err.splitlines()

    return run


@pytest.fixture
def stays_on_device(monkeypatch):
    """As a large batch does."""
    monkeypatch.setattr("torchbh.plumbing.host.HOST_EFFORT", 0)
