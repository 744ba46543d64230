import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.helpers import ROOT, problems
from torchbh import BranchHull, FlatField, PageCorrection, ShadingCorrection, solve

SHIPPED = ROOT / "torchbh/shipped/shading-3.pt"


def test_networks_come_back_from_their_files(tmp_path):
    B, C, data = problems()
    net = BranchHull(B, C, torch.eye(40).double(), 0.5, learnable=True, per_split=True)
    torch.nn.init.normal_(net.schedule.splits, std=0.1)
    for original in (net, BranchHull.paper(B, C)):
        original.save(tmp_path / "net.pt")
        loaded = BranchHull.pretrained(tmp_path / "net.pt")
        assert torch.equal(loaded(data.y, data.t).h, original(data.y, data.t).h)
    with pytest.raises(ValueError, match="holds weights for BranchHull, not for ShadingCorrection"):
        ShadingCorrection.pretrained(tmp_path / "net.pt")


def test_files_of_version_1_give_what_they_gave():
    folder = ROOT / "tests/stored/v1"
    with np.load(folder / "outputs.npz") as file:
        stored = {name: torch.from_numpy(value) for name, value in file.items()}
    field = ShadingCorrection.pretrained(folder / "shading.pt").field(stored["image"])
    h = BranchHull.pretrained(folder / "network.pt")(stored["y"], stored["t"]).h
    assert_close((field, h), (stored["field"], stored["h"]), rtol=1e-4, atol=1e-5)


def test_pickles_and_state_dicts_of_the_first_release_give_what_they_gave():
    folder = ROOT / "tests/stored/v1/modules"
    stored = torch.load(folder / "pickles.pt", weights_only=False)  # the tests' own file
    gave = torch.load(folder / "pickle-outputs.pt", weights_only=True)
    close = {"rtol": 1e-4, "atol": 1e-5}
    for name, net in stored["networks"].items():
        assert_close(net(gave["y"], gave["t"]).h, gave["h"][name], **close)
    for name in ("transform", "model"):
        assert_close(stored[name](gave["image"]), gave[name], **close)
    assert stored["solution"].converged.all()

    for name, state in torch.load(folder / "state-dicts.pt", weights_only=True).items():
        net = stored["networks"][name]
        net.load_state_dict(state)
        assert_close(net(gave["y"], gave["t"]).h, gave["h"][name], **close)

    model, state = stored["model"], stored["model"].state_dict()
    model[0] = ShadingCorrection.pretrained(version=1)
    assert_close(model(gave["image"]), gave["model"], **close)
    model[0] = ShadingCorrection.pretrained()
    model.load_state_dict(state)
    assert_close(model(gave["image"]), gave["model"], **close)


def test_files_of_version_2_give_what_they_gave():
    folder = ROOT / "tests/stored/v2"
    gave = torch.load(folder / "outputs.pt", weights_only=True)
    found = {
        "h": BranchHull.pretrained(folder / "network.pt")(gave["y"], gave["t"]).h,
        "shading": ShadingCorrection.pretrained(folder / "shading.pt")(gave["image"]),
        "field": FlatField.load(folder / "field.tif")(gave["image"]),
        "page": FlatField.load(folder / "page.field.tif")(gave["image"]),
        "pickles": [
            v(gave["image"][:, None]) for v in torch.load(folder / "pickles.pt", weights_only=False)
        ],
    }
    assert_close(found, {name: gave[name] for name in found}, rtol=1e-3, atol=1e-4)


def test_shipped_weights_are_small_and_leave_the_seed_alone():
    state = torch.get_rng_state()
    ShadingCorrection.pretrained()
    assert SHIPPED.stat().st_size < 1e6 and torch.equal(torch.get_rng_state(), state)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the file ran code",)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 6}, "upgrade torchbh"),
        ({"format": None, "state_dict": {}}, "torchbh train export"),
        ({"state": {}}, "is damaged"),
        ({"config": {"grid": -1}}, "is damaged"),
        ({"extra": Trap()}, "is not a torchbh weights file"),
    ],
)
def test_wrong_files_are_named(tmp_path, change, message):
    torch.save(torch.load(SHIPPED, weights_only=True) | change, tmp_path / "w.pt")
    with pytest.raises(ValueError, match=message):
        ShadingCorrection.pretrained(tmp_path / "w.pt")


def test_damaged_bytes_are_noticed(tmp_path):
    data = SHIPPED.read_bytes()
    middle = len(data) // 2
    for damaged in (b"", data[:middle], data[:middle] + bytes(200) + data[middle + 200 :]):
        (tmp_path / "w.pt").write_bytes(damaged)
        with pytest.raises(ValueError, match="is damaged"):
            ShadingCorrection.pretrained(tmp_path / "w.pt")


@pytest.mark.parametrize("release", ["v2", "v3", "v4"])
def test_pickles_and_state_dicts_of_later_releases_give_what_they_gave(release):
    folder = ROOT / "tests/stored" / release / "modules"
    stored = torch.load(folder / "pickles.pt", weights_only=False)  # the tests' own file
    gave, close = torch.load(folder / "outputs.pt", weights_only=True), {"rtol": 1e-4, "atol": 1e-5}
    for reloaded in (False, True):
        for name, module in (stored["networks"] | stored["images"]).items():
            if reloaded:
                module.load_state_dict(gave["states"][name])
            if name in gave["h"]:
                assert_close(module(gave["y"], gave["t"]).h, gave["h"][name], **close)
            else:
                assert_close(module(gave["image"]), gave["images"][name], **close)
    assert_close(stored["volume"](gave["image"][:1, None]), gave["volume"], rtol=1e-3, atol=1e-4)
    again = solve(*(gave[k] for k in "yBCt"), lam=1.0, warm_start=stored["solution"])
    assert again.converged.all() and not again.iterations.any()


def test_weights_for_colour_are_not_dropped_in_silence():
    layer, image = ShadingCorrection.pretrained(version=2), torch.rand(1, 40, 40)
    with pytest.warns(UserWarning, match="colour"):
        layer.load_state_dict(ShadingCorrection.pretrained().state_dict())
    assert_close(layer(image), ShadingCorrection.pretrained()(image), rtol=1e-3, atol=1e-4)


def test_files_of_version_3_give_what_they_gave():
    folder = ROOT / "tests/stored/v3"
    gave = torch.load(folder / "outputs.pt", weights_only=True)
    found = {
        "colour": ShadingCorrection.pretrained(folder / "colour.pt")(gave["image"]),
        "page": PageCorrection.pretrained(folder / "page.pt")(gave["image"]),
        "groups": FlatField.load(folder / "groups.tif").field,
    }
    assert_close(found, {name: gave[name] for name in found}, rtol=1e-3, atol=1e-4)
    gave = torch.load(folder / "modules/outputs.pt", weights_only=True)
    for name in ("l2", "tightened"):
        net = BranchHull.pretrained(folder / f"modules/{name}.pt")
        assert_close(net(gave["y"], gave["t"]).h, gave["h"][name], rtol=1e-4, atol=1e-5)


def test_files_of_version_4_give_what_they_gave():
    folder = ROOT / "tests/stored/v4/modules"
    gave, close = torch.load(folder / "outputs.pt", weights_only=True), {"rtol": 1e-4, "atol": 1e-5}
    for name in ("learned", "priors", "unknown"):
        net = BranchHull.pretrained(folder / f"{name}.pt")
        assert_close(net(gave["y"], gave["t"]).h, gave["h"][name], **close)
    for name, kind in (("shading", ShadingCorrection), ("page", PageCorrection)):
        layer = kind.pretrained(folder / f"{name}.pt")
        assert_close(layer(gave["image"]), gave["images"][name], **close)
