"""Parallel MRI with no calibration scan: `k-space = samples of Fourier2(image * coils)`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fft import fftshift, ifftshift

from torchbh.algebra.vectors import squares
from torchbh.network import BranchHull
from torchbh.operators import DCT2, BlockDiagonal, Differences, Fourier2, Identity, Repeated
from torchbh.operators.matrices import Array, tensor
from torchbh.plumbing import checks, weights
from torchbh.plumbing.devices import no_autocast
from torchbh.priors import Dense, Sparse

ATOMS = 20  # cosines along each side of a coil's sensitivity
KNEE, DECAY = 4.0, 2.5  # their spread is `(1 + (k / KNEE)^2)^-DECAY`
FIRST_CUTOFF = 6.0  # the frequency of cosines at which the first guess at the coils fades
DARK = 0.02  # of the mean: where the blurred picture is fainter, it does not show the coils
CENTRE = 3  # the side of the square in the middle of k-space that must be sampled
MIDDLE = 0.125  # of each side: how far from the middle the strongest sample may lie


def parallel_mri(kspace: Array, sampled: Array | None = None) -> tuple[Any, Any]:
    """Find the image and the coils' sensitivities from undersampled k-space.

    Args:
        kspace: Complex, (..., coils, H, W), with frequency zero at `[H // 2, W // 2]`.
        sampled: True where a sample was taken: (H, W) or (..., H, W), or (W,) for whole columns.
            None means wherever some coil is not zero. Any pattern serves that holds the centre.

    Returns:
        The image, (..., H, W), as the root sum of squares over the coils; and the coils,
        (..., coils, H, W), which carry its phase, so that their product is what each coil sees.
        They are NumPy arrays if `kspace` is one.
    """
    data, taken = _checked(kspace, sampled)
    with torch.random.fork_rng(devices=[]):
        trained = BranchHull.pretrained(weights.shipped("mri-1.pt")).requires_grad_(False)
    data, taken, ramp = _recentred(data, taken)
    image, coils = reconstructed(trained.to(data.device), data, taken)
    coils = coils * ramp
    return (image.numpy(), coils.numpy()) if isinstance(kspace, np.ndarray) else (image, coils)


def network(coils: int, size: tuple[int, int], depth: int) -> BranchHull:
    """w is one image under total variation, repeated for each coil. x is the coils, in cosines."""
    cosines = DCT2(*size, atoms=(min(ATOMS, size[0]), min(ATOMS, size[1])))
    spread = (1 + _frequencies(cosines) ** 2 / KNEE**2) ** -DECAY
    return BranchHull(
        B=Repeated(Identity(size[0] * size[1]), coils),
        C=BlockDiagonal(cosines, coils),
        P=Differences(*size),
        priors=(Sparse(), Dense(spread.tile(coils))),
        operator=BlockDiagonal(Fourier2(*size), coils),
        signs="unknown",
        num_layers=depth,
        learnable=True,
        per_split=True,
        tighten=True,
    )


def reconstructed(trained: BranchHull, kspace: Tensor, sampled: Tensor) -> tuple[Tensor, Tensor]:
    """With the schedule of a `trained` network of any size."""
    count, height, width = shape = kspace.shape[-3:]
    mask = sampled[..., None, :, :].expand_as(kspace)
    kspace = torch.where(mask, kspace, 0)
    peak = kspace.detach().abs().amax((-3, -2, -1), keepdim=True)  # to keep squares within range
    # A picture's origin is its middle, but the priors need its edges at the edges.
    pictures = fftshift(torch.fft.ifft2(ifftshift(kspace / peak, (-2, -1)), norm="ortho"), (-2, -1))
    mask = ifftshift(mask, (-2, -1)).flatten(-3)

    net = network(count, (height, width), trained.num_layers)
    net.to(kspace.device).schedule = trained.schedule
    A, C = net.operator, net.C
    assert isinstance(A, BlockDiagonal) and isinstance(C, BlockDiagonal)
    with no_autocast(kspace):
        y, first = A(pictures.flatten(-3)), _first_coils(pictures.flatten(-2), C.A)
        found = net(y, torch.ones_like(y), mask=mask, start=(None, first))
    fit = found.w * found.x
    seen = A.adjoint(torch.where(mask, y, A(fit))).unflatten(-1, shape)  # samples are kept
    coils = (found.x * found.w.sgn()).unflatten(-1, shape)
    return (_over_coils(seen, -3) * peak).squeeze(-3), coils / _over_coils(coils, -3)


def _recentred(kspace: Tensor, sampled: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Both, rolled to bring the echo to the middle, and the ramp of phase that this takes from the
    coils. Smooth coils cannot hold a steep one, and would leave dark spots in the image."""
    sampled, turns = sampled[..., None, :, :], torch.zeros((), device=kspace.device)
    sizes = torch.where(sampled, kspace.detach().abs(), 0)
    echo = (sizes / sizes.amax((-3, -2, -1), keepdim=True)).square().sum(-3, keepdim=True).square()
    echo = echo / echo.sum((-2, -1), keepdim=True)
    for axis, shape in ((-2, (-1, 1)), (-1, (-1,))):
        n = kspace.shape[axis]
        places = torch.arange(n, device=kspace.device).view(shape)
        offset = (echo * (places - n // 2)).sum((-2, -1), keepdim=True).long()
        source = (places + offset) % n
        kspace, sampled = (v.gather(axis, source.expand_as(v)) for v in (kspace, sampled))
        turns = turns + (offset * (places - n // 2)).to(echo) / n
    return kspace, sampled.squeeze(-3), torch.exp(2j * torch.pi * turns)


def _first_coils(pictures: Tensor, cosines: Any) -> Tensor:
    """The blurred pictures, (..., coils, H W), over their root sum of squares."""
    fading = (-((_frequencies(cosines) / FIRST_CUTOFF) ** 2)).exp().to(pictures.device)
    blurred = cosines(cosines.adjoint(pictures) * fading)
    size = _over_coils(blurred, -2)
    return cosines.adjoint(blurred / (size + DARK * size.mean(-1, keepdim=True))).flatten(-2)


def _frequencies(cosines: DCT2) -> Tensor:
    down, across = (torch.arange(n, dtype=torch.float32) for n in cosines.atoms)
    return down[:, None].hypot(across).flatten()


def _over_coils(values: Tensor, axis: int) -> Tensor:
    """The root sum of squares."""
    return (squares(values).sum(axis, keepdim=True) + torch.finfo(values.dtype).tiny).sqrt()


def _checked(kspace: Any, sampled: Any) -> tuple[Tensor, Tensor]:
    data = checks.dense_tensor("kspace", tensor("kspace", kspace, None))
    if not data.is_complex():
        raise TypeError(f"kspace must be complex, got {data.dtype}; see torch.view_as_complex")
    if data.ndim < 3 or min(size := data.shape[-2:]) < 1 / MIDDLE or not data.numel():
        raise ValueError(
            f"kspace must have shape (..., coils, H, W), with sides of {1 / MIDDLE:g} or more, got "
            f"{tuple(data.shape)}"
        )
    data = data.to(torch.promote_types(data.dtype, torch.complex64))
    taken = (data != 0).any(-3) if sampled is None else tensor("sampled", sampled, data.device)
    if ((checks.real_tensor("sampled", taken) != 0) & (taken != 1)).any():
        raise ValueError("sampled must be boolean, or hold only 0 and 1")
    shape = (*data.shape[:-3], *size)
    taken = taken.squeeze(-3) if taken.ndim == data.ndim else taken
    if (
        taken.ndim > len(shape)
        or checks.broadcast("shapes", sampled=taken.shape, images=shape) != shape
    ):
        raise ValueError(f"sampled must broadcast to {shape}, got {tuple(taken.shape)}")
    taken = taken.to(data.device, torch.bool).expand(shape)
    sizes = torch.where(taken, data.detach().abs().sum(-3), 0)
    checks.finite("kspace", sizes)

    middle = [n // 2 for n in size]
    down, across = (slice(n - CENTRE // 2, n + CENTRE // 2 + 1) for n in middle)
    strongest = torch.unravel_index(sizes.flatten(-2).argmax(-1), size)
    far = [(at - n // 2).abs() > MIDDLE * n for at, n in zip(strongest, size, strict=True)]
    remedy = "apply fftshift to the last two axes, and put the coils before them"
    if not (sizes[..., down, across] > 0).all():
        raise ValueError(
            f"the centre of k-space is not sampled: it takes the {CENTRE} x {CENTRE} samples "
            f"around {middle} to tell the coils from the image. If kspace is not centred, {remedy}"
        )
    if (far[0] | far[1]).any():
        raise ValueError(f"kspace is not centred: its peak lies far from {middle}; {remedy}")
    return data, taken
