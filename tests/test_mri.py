import functools

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchbh.presets import parallel_mri
from torchbh.synthetic.coils import PATTERNS, coil_scan, sampling

SIZE = 33, 40
LINES = sampling(SIZE, every=3, centre=6)


@functools.cache
def scan():
    return coil_scan(size=SIZE, coils=6, noise=0.003, seed=1)


def coil_images(kspace):
    pictures = torch.fft.ifft2(torch.fft.ifftshift(kspace, (-2, -1)), norm="ortho")
    return torch.fft.fftshift(pictures, (-2, -1))


def test_each_pattern_of_a_batch_gives_the_image_and_the_coils():
    kspace, truth = scan()
    sampled = torch.stack([sampling(SIZE, v, every=3, centre=6) for v in PATTERNS])
    image, coils = parallel_mri(kspace.expand(3, -1, -1, -1), sampled)
    plain = coil_images(kspace * sampled[:, None]).norm(dim=1)
    assert ((image - truth).norm(dim=(1, 2)) < (plain - truth).norm(dim=(1, 2)) / 3).all()
    assert (image[:, None] * coils - coil_images(kspace)).norm() < 0.1 * 3**0.5 * truth.norm()


def test_an_echo_off_the_middle_leaves_no_spots_and_the_coils_keep_its_phase():
    kspace, sampled = (torch.stack([v, v.roll((4, -2), (-2, -1))]) for v in (scan().kspace, LINES))
    image, coils = parallel_mri(kspace, sampled)
    errors = (image[:, None] * coils - coil_images(kspace)).flatten(1).norm(dim=1)
    assert errors[1] < 1.1 * errors[0]


def test_numpy_at_any_scale_gives_the_same_and_its_zeros_are_the_pattern():
    kspace = scan().kspace
    expected = parallel_mri(torch.where(LINES, kspace, torch.nan), LINES[0])[0]
    image, coils = parallel_mri((2.0**-70 * kspace * LINES).numpy())
    assert isinstance(coils, np.ndarray)
    assert_close(2.0**70 * torch.from_numpy(image), expected, atol=1e-3, rtol=0)


@pytest.mark.slow
def test_its_gradient_is_that_of_a_finite_difference():
    kspace = coil_scan(size=(12, 12), coils=3, seed=1).kspace.cdouble().requires_grad_()
    sampled, along = sampling((12, 12), every=2, centre=4), 1e-9 * torch.randn_like(kspace)
    parallel_mri(kspace, sampled)[0].sum().backward()
    with torch.no_grad():
        ahead, behind = (parallel_mri(kspace + v, sampled)[0].sum() for v in (along, -along))
    assert_close((kspace.grad.conj() * along).real.sum(), (ahead - behind) / 2, rtol=0.01, atol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda k: (torch.fft.ifftshift(k, (1, 2)),), "not centred"),
        (lambda k: (torch.fft.ifftshift(k * LINES, 1),), "not centred"),
        (lambda k: (k, sampling(SIZE, every=2, centre=0)), "centre of k-space is not sampled"),
        (lambda k: (k * (torch.arange(40) < 8),), "centre of k-space is not sampled"),
        (lambda k: (0 * k,), "centre of k-space is not sampled"),
        (lambda k: (k.real,), "must be complex"),
        (lambda k: (k[0],), r"\(..., coils, H, W\)"),
        (lambda k: (k / LINES,), "finite"),
        (lambda k: (k, LINES.T), "sampled"),
        (lambda k: (k, 0.5 * LINES), "boolean"),
    ],
)
def test_bad_scans_are_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        parallel_mri(*change(scan().kspace))
