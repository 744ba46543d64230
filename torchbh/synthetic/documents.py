"""Evenly lit pages in colour, (n, n, 3), with paper at 1: from a whole page to a few words."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont

from torchbh.synthetic import scenes
from torchbh.synthetic.scenes import Picture, log_uniform, noise, resize

Source = Callable[[Generator, int], Picture]
_SHEET, _PITCH = 1536, (24, 128)  # print is cut from sheets, with small and with large lines


def drawn_photograph(rng: Generator, n: int) -> Picture:
    grey = rng.choice([scenes.photograph] * 3 + [scenes.scene])(rng, n)  # type: ignore[arg-type]
    hues = np.stack([noise(rng, n, rng.uniform(1, 6), 2) for _ in range(3)], -1)
    return (grey[..., None] * np.exp(0.2 * hues + rng.normal(0, 0.2, 3) * grey[..., None])).clip(
        0, 1
    )


def document(rng: Generator, n: int, photograph: Source = drawn_photograph) -> Picture:
    """Blocks of print, figures and boxes in columns, with marks by hand."""
    page = np.ones((n, n, 3), "f")
    pitch = n * (
        log_uniform(rng, 0.013, 0.045) if rng.random() < 0.68 else log_uniform(rng, 0.04, 0.3)
    )
    margins = (rng.uniform(-0.08, 0.14, 4).clip(0) * n).astype(int)
    columns = rng.choice([1, 1, 2, 2, 3]) if pitch < 0.04 * n else 1
    edges = np.linspace(margins[0], n - margins[1], columns + 1).astype(int)
    plain = rng.choice([0.35, 0.5, 0.75, 1])
    for left, right in zip(edges, edges[1:] - (columns > 1) * n // 40, strict=False):
        top = margins[2]
        while (room := n - margins[3] - top) > 4:
            height = min(room, int(max(rng.uniform(0.06, 0.5) * n, 1.2 * pitch)))
            block = page[top : top + height, left:right]
            if rng.random() < plain:
                _print(rng, block, pitch)
            else:
                _figure(rng, block, pitch, photograph)
            top += height + int(rng.uniform(0.005, 0.05) * n)
    if rng.random() < 0.2:  # a banner that reaches the edge
        depth, start = int(rng.uniform(0.04, 0.25) * n), int(max(0, rng.uniform(-1, 0.7)) * n)
        _box(
            rng,
            np.rot90(page, int(rng.choice([0, 0, 1, 2, 3])))[:depth, start:],
            depth / 2,
            dark=True,
        )
    for _ in range(rng.choice([0, 0, 0, 1, 4])):
        _highlight(rng, page, pitch)
    if rng.random() < 0.25:
        _strokes(rng, page, rng.uniform(0.4, 0.85), int(rng.integers(1, 3)))
    return page


def board(rng: Generator, n: int) -> Picture:
    """Light writing on a dark ground, which is 1."""
    page, pitch = np.ones((n, n, 3), "f"), n * log_uniform(rng, 0.03, 0.2)
    top, bottom, left, right = (rng.uniform(0.02, 0.3, 4) * n).astype(int)
    _print(rng, page[top:-bottom, left:-right], pitch)
    _strokes(rng, page, 0.2, 1 + n // 200)
    chalk = 1 + (1 - page[..., ::-1]) * rng.uniform(2, 6)
    smears = resize(noise(rng, 64, rng.uniform(2, 10), 1.5), n, n) * rng.uniform(0, 0.03)
    return chalk * np.exp(smears)[..., None]


def _figure(rng: Generator, block: Picture, pitch: float, photograph: Source) -> None:
    inset = int(max(0, rng.uniform(-0.2, 0.3)) * block.shape[1])
    block, kind = block[:, inset : block.shape[1] - inset * int(rng.integers(2))], rng.random()
    if kind < 0.5:
        count = int(rng.choice([1, 1, 1, 2, 4]))
        grey, lightness = rng.random() < 0.45, log_uniform(rng, 0.5, 1.4)
        for panel in np.array_split(block, count, 1):
            panel = panel[:, : max(1, int(panel.shape[1] * (1 if count == 1 else 0.92)))]
            colours = photograph(rng, max(16, min(128, *panel.shape[:2]))) ** lightness
            colours = colours.mean(-1, keepdims=True) if grey else colours
            planes = [resize(plane, *panel.shape[:2]) for plane in np.moveaxis(colours, -1, 0)]
            panel[:] = 0.06 + 0.92 * np.stack(planes, -1)
    elif kind < 0.78:
        _box(rng, block, pitch, dark=rng.random() < 0.25)
    elif kind < 0.93:
        _shapes(rng, block)
    elif kind < 0.97:
        _print(rng, block, len(block) / rng.uniform(1, 2))  # a heading


def _colour(rng: Generator, low: float, high: float) -> Picture:
    """Grey or coloured, with an absorption between these."""
    hue = np.ones(3) if rng.random() < 0.35 else rng.dirichlet([0.8] * 3) + 0.05
    return np.exp(-log_uniform(rng, low, high) * hue / hue.max()).astype("f")


def _box(rng: Generator, block: Picture, pitch: float, *, dark: bool) -> None:
    block[:] = 0.05 + 0.95 * _colour(rng, 0.8, 4) ** 1.5 if dark else _colour(rng, 0.1, 0.8)
    if rng.random() < 0.25:
        block[[0, -1]] = block[:, [0, -1]] = rng.uniform(0.1, 0.5)
    if min(block.shape[:2]) > 8 and rng.random() < 0.75:
        _print(rng, block[3:-3, 3:-3], pitch, white=dark and block.mean() < 0.45)


def _shapes(rng: Generator, block: Picture) -> None:
    """Bars and discs, as of a chart or a diagram."""
    (height, width), canvas = block.shape[:2], Image.new("RGB", block.shape[1::-1], "white")
    draw, bars = ImageDraw.Draw(canvas), rng.random() < 0.4
    for _ in range(rng.integers(1, 10)):
        fill, size = (
            tuple((255 * _colour(rng, 0.15, 3)).astype(int)),
            rng.uniform(0.1, 0.9) * height,
        )
        left, top = rng.random() * width * 0.85, rng.random() * (height - size)
        if bars:
            draw.rectangle([left, height - size, left + width / 14, height], fill)
        else:
            box = [left, top, left + size * rng.uniform(0.7, 1.6), top + size]
            draw.rounded_rectangle(box, size * rng.choice([0, 0.15, 0.5]), fill)
    block[:] = np.asarray(canvas) / 255


def _highlight(rng: Generator, page: Picture, pitch: float) -> None:
    top, left = rng.integers(len(page), size=2)
    stroke = page[
        top : top + int(1.1 * pitch) + 1, left : left + int(rng.uniform(0.1, 0.7) * len(page))
    ]
    stroke *= np.array([(1, 1, 0.4), (0.6, 1, 0.55), (1, 0.6, 0.8), (0.6, 0.85, 1)], "f")[
        rng.integers(4)
    ]


def _strokes(rng: Generator, page: Picture, tone: float, width: int) -> None:
    canvas = Image.new("F", page.shape[:2], 1)
    for _ in range(rng.integers(1, 6)):
        path = rng.random(2) + np.cumsum(rng.normal(0, 0.004, (30, 2)).cumsum(0), 0)
        ImageDraw.Draw(canvas).line(list((path * len(page)).ravel()), tone, width)
    page *= np.asarray(canvas)[..., None]


def _print(rng: Generator, block: Picture, pitch: float, *, white: bool = False) -> None:
    large = pitch > _PITCH[0]
    sheet, scale = _sheet(_PITCH[large], int(rng.integers(5))), _PITCH[large] / pitch
    height, width = (min(_SHEET, size * scale) for size in block.shape[:2])
    left = rng.random() * (_SHEET - width)
    top = int(rng.integers((_SHEET - height) // _PITCH[large] + 1)) * _PITCH[large]
    box = (left, top, left + width, top + height)
    ink = np.asarray(sheet.resize(block.shape[1::-1], Image.Resampling.BILINEAR, box), "f") / 255
    colour = _colour(rng, 1, 3) if rng.random() < 0.2 else log_uniform(rng, 0.06, 0.4)
    block += ink[..., None] * ((1 if white else colour * block) - block)


@functools.cache
def _sheet(pitch: int, style: int) -> Image.Image:
    """Lines of words: light, bold or heavy, or in a script of crossed strokes."""
    rng, sheet = np.random.default_rng([pitch, style]), Image.new("L", (_SHEET, _SHEET))
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(pitch * (0.7, 0.85)[style % 2])
    for top in range(0, _SHEET, pitch):
        end = _SHEET * (rng.random() if rng.random() < 0.15 else 1)
        if style == 4:
            for left in np.arange(0, end, 0.85 * pitch):
                for a, b, c in rng.uniform(0, 0.7, (7, 3)) * pitch:
                    x, y, u, v = (a, b, a, c) if rng.random() < 0.5 else (b, a, c, a)
                    draw.line([left + x, top + y, left + u, top + v], 255, pitch // 14)
        else:
            text = "".join(
                rng.choice([*"eeettaaooiinnsshrdlcumwfgypbEHMT20,      "], int(3 * end / pitch))
            )
            draw.text(
                (0, top), text, 255, font, stroke_width=round((0, 0, 0.02, 0.045)[style] * pitch)
            )
    return sheet
