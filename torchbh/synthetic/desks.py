"""Where a page lies in the picture, and what surrounds it."""

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image

from torchbh.synthetic.lighting import light
from torchbh.synthetic.scenes import Picture, log_uniform, noise, resize
from torchbh.vision.morphology import filled


def placed(rng: Generator, page: Picture, n: int) -> Picture:
    """Nearly filling the picture, with at most a strip of desk around it."""
    page = np.rot90(page, int(rng.integers(4)))
    on_a_desk, angle = rng.random() < 0.25, rng.normal(0, rng.choice([0, 0.02, 0.05, 0.2]))
    zoom = rng.uniform(1, 1.4, 2) if on_a_desk else rng.uniform(0.8, 1, 2)
    corners = _square(angle) * zoom + rng.normal(0, 0.6 * abs(angle), (4, 2))
    colours, cover = _seen(page, corners + rng.normal(0, 0.08, 2) * on_a_desk, n)
    desk = np.ones(3, "f")
    if on_a_desk:
        grain = _grain(rng, n)
        desk = log_uniform(rng, 0.05, 0.7) * np.exp(rng.normal(0, 0.25, 3) + grain)
    return (cover * colours + (1 - cover) * desk.clip(0, 0.9)).astype("f")


def slanted(rng: Generator, page: Picture, n: int) -> tuple[Picture, Picture]:
    """At any angle and with room around it: its colours, and its share of each pixel."""
    page, angle = np.rot90(page, int(rng.integers(4))), rng.normal(0, rng.choice([0, 0.1, 0.3]))
    zoom = rng.uniform(1.05, 1.7) * np.exp(rng.normal(0, 0.1, 2))
    corners = _square(angle) * zoom + rng.normal(0, 0.3 * abs(angle), (4, 2))
    return _seen(page, corners + rng.normal(0, 0.08, 2), n)


def surround(
    rng: Generator, page: Picture, field: Picture, cover: Picture, *, bright: bool = False
) -> tuple[Picture, Picture]:
    """The scene and its field, with a desk or a border. A desk keeps its own shadows and sheen:
    the field there only continues that on the paper. A `bright` one is about as light as paper."""
    n, kind = len(page), rng.random()
    if kind < 0.2 and not bright:  # a white border
        return cover * page + 1 - cover, cover * field + 1 - cover
    planes, share = (torch.from_numpy(v).movedim(-1, 0)[None] for v in (field, cover))
    continued = filled(planes, share)[0].movedim(0, -1).numpy()
    grain = _grain(rng, n) + _grain(rng, n, stretch=int(rng.choice([1, 8])))
    sheen = np.log(light(rng, n, n))[..., None] * rng.uniform(0, 1)
    hue = rng.normal(0, rng.choice([0.03, 0.25]), 3)
    if bright:  # nothing is whiter than paper, so what is beyond that counts as light
        desk = rng.uniform(0.7, 1.3) * np.exp(hue / 2 + grain)
        scene = cover * page + (1 - cover) * desk
        return scene.clip(max=1).astype("f"), (field * scene.clip(min=1)).astype("f")
    desk = log_uniform(rng, 0.04, 0.6) * np.exp(hue + grain + sheen - sheen.mean())
    desk = (desk * field / continued).clip(0, 0.8) * (kind > 0.25)  # or a black border
    return (cover * page + (1 - cover) * desk).astype("f"), continued


def _square(angle: float) -> np.ndarray:
    corners = np.array([-1 - 1j, -1 + 1j, 1 + 1j, 1 - 1j]) * np.exp(1j * angle)
    return corners.view(float).reshape(4, 2)


def _seen(page: Picture, corners: np.ndarray, n: int) -> tuple[Picture, Picture]:
    """Through a frame with these corners, where those of the page are at 1 and -1."""
    image = Image.fromarray((255 * page.clip(0, 1)).astype("u1")).convert("RGBA")
    quad = list(((corners + 1) * len(page) / 2).ravel())
    seen = image.transform((n, n), Image.Transform.QUAD, quad, Image.Resampling.BILINEAR)
    colours, cover = np.split(np.asarray(seen, "f") / 255, [3], -1)
    return colours, cover


def _grain(rng: Generator, n: int, stretch: int = 1) -> Picture:
    """The log of a desk's texture, (n, n, 1). Wood's is stretched."""
    texture = noise(rng, 128, log_uniform(rng, 3, 40), 1)[:, : 128 // stretch]
    texture = texture.T if stretch > 1 and rng.random() < 0.5 else texture
    return resize(texture, n, n)[..., None] * log_uniform(rng, 0.01, 0.3)
