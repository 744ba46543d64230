"""Volumes, in Python and from the command line."""

import copy

import nibabel
import numpy as np
import pytest
import tifffile
import torch

from torchbh import ShadingCorrection, VolumeCorrection
from torchbh.vision.volume import ROUNDS, WHOLE_ROUNDS

Z, Y, X = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in (30, 44, 52)), indexing="ij")
HEAD = Z**2 + Y**2 + X**2 < 0.8
SCENE = HEAD * (1 - 0.35 * ((7 * X).sin() * (6 * Y).sin() * (5 * Z + 1).sin() > 0.2))
FIELD = (0.3 * Z - 0.2 * X + 0.2 * Y**2).exp()
VOLUME = (SCENE * FIELD + 0.01 * torch.rand(Z.shape, generator=torch.manual_seed(0)))[None]


@pytest.fixture(scope="module")
def layer():
    return VolumeCorrection.pretrained().requires_grad_(False)


def error(field, truth=FIELD):
    return (torch.as_tensor(field) / truth)[..., HEAD].log().std()


@pytest.mark.parametrize("mask", [None, HEAD])
@pytest.mark.slow
def test_the_field_is_found(layer, mask):
    assert error(layer.field(VOLUME, mask)) < 0.2 * error(torch.ones(Z.shape))
    assert error(layer.field(SCENE[None], mask), 1) < 0.03
    assert abs(layer(VOLUME, mask)[0, HEAD].mean() / VOLUME[0, HEAD].mean() - 1) < 0.01


@pytest.mark.slow
def test_batches_and_channels_are_independent(layer):
    volumes = torch.stack([VOLUME, 1e4 * VOLUME.flip(-1)])
    alone = torch.stack([layer.field(v) for v in volumes])
    torch.testing.assert_close(layer.field(volumes), alone, rtol=2e-3, atol=0)
    torch.testing.assert_close(layer.field(volumes[:, 0]), alone[:, 0], rtol=2e-3, atol=0)


@pytest.mark.parametrize("shape", [(1, 1, 9, 9), (1, 3, 20, 5)])
@pytest.mark.parametrize("value", [0.0, 2.0])
@pytest.mark.slow
def test_thin_and_constant_volumes_are_unchanged(layer, shape, value):
    volume = torch.full(shape, value)
    torch.testing.assert_close(layer(volume), volume, rtol=1e-3, atol=0)


def test_a_layer_with_a_tiny_grid_serves():
    field = VolumeCorrection(ShadingCorrection(grid=3, atoms=2)).field(VOLUME)
    assert field.shape == VOLUME.shape and (field > 0).all()


@pytest.mark.slow
def test_the_gradient_matches_a_finite_difference():
    layer, volume = VolumeCorrection.pretrained().double(), (VOLUME + 0.1).double()
    layer.rounds = WHOLE_ROUNDS + 1  # one of each kind
    direction = (3 * X + Y).sin().double()

    def loss(v):
        return layer(v, HEAD).square().mean()

    (gradient,) = torch.autograd.grad(loss(volume.requires_grad_()), volume)
    with torch.no_grad():
        slope = (loss(volume + 1e-7 * direction) - loss(volume - 1e-7 * direction)) / 2e-7
    assert (gradient * direction).sum().item() == pytest.approx(slope.item(), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "kind", "order"),
    [("a.nii", nibabel.Nifti1Image, ">"), ("a.nii.gz", nibabel.Nifti2Image, "<")],
)
def test_nifti_keeps_its_header_and_has_one_field(torchbh, name, kind, order):
    series = VOLUME[0].numpy().T[..., None] * [500, 1000]
    header = kind.header_class(endianness=order)
    image = kind(((series + 40) / 0.25).astype("i2"), np.diag([-1, 2, 3, 1]), header, dtype="i2")
    image.header.set_slope_inter(0.25, -40)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"kept"))
    image.to_filename(name)
    assert torchbh(f"correct {name} -o out --save-field --side-by-side")[::2] == (0, [])
    before, after = nibabel.load(name), nibabel.load(f"out/{name}")
    assert after.header == before.header and after.header.extensions == before.header.extensions
    assert (after.dataobj.slope, after.dataobj.inter) == (0.25, -40)
    field = nibabel.load(f"out/{name.replace('.nii', '.field.nii')}").get_fdata()
    assert np.array_equal(field[..., 0], field[..., 1]) and error(field[..., 0].T) < 0.04
    np.testing.assert_allclose(after.get_fdata(), before.get_fdata() / field, atol=0.13)

    nibabel.Nifti1Image(HEAD.numpy().T.astype("u1"), np.eye(4)).to_filename("mask.nii")
    assert torchbh(f"correct {name} -o f.nii --float --mask mask.nii")[0] == 0
    floating = nibabel.load("f.nii")
    assert floating.get_data_dtype().kind == "f" and np.array_equal(floating.affine, before.affine)
    assert error(floating.get_fdata()[..., 1].T, SCENE) < 0.04


@pytest.mark.slow
def test_a_tiffs_z_axis_is_a_volume(torchbh):
    stack = torch.stack([VOLUME[0], VOLUME[0].flip(0)], 1).numpy()
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    assert torchbh("correct a.tif -o b.tif --volume")[::2] == (0, [])
    fields = stack / tifffile.imread("b.tif")
    assert error(fields[:, 0]) < 0.04 and error(fields[::-1, 1].copy()) < 0.04
    tifffile.imwrite("t.tif", stack[:, 0], imagej=True, metadata={"axes": "TYX"})
    assert "no z axis" in torchbh("correct t.tif -o u.tif --volume")[2][0]


@pytest.mark.slow
def test_rounds_go_with_the_weights():
    new, old = VolumeCorrection.pretrained(), VolumeCorrection.pretrained(version=1)
    expected, state = new(VOLUME), copy.deepcopy(new.state_dict())
    new.load_state_dict(old.state_dict())
    torch.testing.assert_close(new(VOLUME), old(VOLUME), rtol=1e-3, atol=1e-4)
    new.load_state_dict(state)
    assert (new.rounds, old.rounds) == (ROUNDS, 1) and new(VOLUME).equal(expected)


@pytest.mark.parametrize("version", [1, None])
@pytest.mark.slow
def test_weights_from_a_file_give_what_the_shipped_ones_give(version, tmp_path):
    shipped = VolumeCorrection.pretrained(version=version)
    shipped.save(tmp_path / "w.pt")
    assert VolumeCorrection.pretrained(tmp_path / "w.pt")(VOLUME).equal(shipped(VOLUME))
