"""Pictures as a loader holds them: of any dtype, in any number, with alpha or letterbox bars."""

import torch
from torch import Tensor

from torchbh.plumbing.devices import no_autocast
from torchbh.vision import quick
from torchbh.vision.bars import inside_bars
from torchbh.vision.resampling import slices
from torchbh.vision.steady import Layer, Steady, unwrapped

AT_ONCE = 2**22  # pixels that the layer is given in one call, counting each picture as its view
LARGE = 2**18  # pixels, from which a CPU is quicker in strips
LIGHTEST_BAR = 0.6  # of white. Beside a page, what is lighter may be its margin.


def corrected(
    layer: Layer | Steady, images: Tensor, dark: float, *, alpha: bool, video: bool
) -> Tensor:
    """Of (..., C, H, W), in their dtype. Beside them and the result, memory does not grow."""
    if alpha and images.shape[-3] < 2:
        raise ValueError(f"alpha needs a channel of its own, got shape {tuple(images.shape)}")
    shape = -1, *images.shape[-4 if video and images.ndim > 3 else -3 :]
    flat = images.reshape(shape)
    results = flat.clone()
    if results.ndim == 4:
        _correct(layer, flat, dark, results, alpha)
        return results.view(images.shape)
    for number, clip in enumerate(flat):
        steady = layer if isinstance(layer, Steady) else Steady(layer)
        _correct(steady, clip, dark, results[number], alpha)
    return results.view(images.shape)


def unbarred(layer: Layer | Steady, images: Tensor) -> tuple[Tensor, Tensor]:
    return inside_bars(
        images, LIGHTEST_BAR * _white(images) if unwrapped(layer).white else torch.inf
    )


def crop(rows: Tensor, columns: Tensor) -> tuple[slice, ...]:
    """What is True in each."""
    places = (v.nonzero()[:, 0].tolist() or [0, len(v)] for v in (rows, columns))
    return tuple(slice(v[0], v[-1] + 1) for v in places)


def _correct(layer: Layer | Steady, images: Tensor, dark: float, out: Tensor, alpha: bool) -> None:
    """(n, C, H, W), into a copy of them."""
    count, channels, height, width = images.shape
    colours, plain = slice(channels - alpha), unwrapped(layer)
    large = images.is_cpu and height * width >= LARGE and not torch.compiler.is_compiling()
    pixels = max(height * width, (2 * plain.side_for(height, width)) ** 2)
    parts = slices(0, count, 1 if large else max(1, AT_ONCE // pixels))
    bars = [unbarred(layer, images[some, colours].detach()) for some in parts]
    if not bars:
        return
    rows, columns = (torch.cat(v) for v in zip(*bars, strict=True))
    if isinstance(layer, Steady):  # a clip has the bars that most of its frames have
        rows, columns = ((2 * v.sum(0) > count).expand_as(v) for v in (rows, columns))

    for some in parts:
        given = images[some, colours]
        visible = images[some, -1:].bool() if alpha else None
        if large and quick.suits(given) and (visible is None or visible.all()):
            part: tuple[int | slice, ...] = 0, colours, *crop(rows[some.start], columns[some.start])
            with no_autocast(images):
                sight = quick.look(plain, given[part], dark)
                field = layer.estimate(sight, _white(images) - dark)
                quick.divide(given[part], field, dark, out[some][part])
        else:
            inside = rows[some, None, :, None] & columns[some, None, None, :]
            out[some, colours] = _by_the_layer(layer, given, dark, inside, visible)


def _by_the_layer(
    layer: Layer | Steady, images: Tensor, dark: float, inside: Tensor, visible: Tensor | None
) -> Tensor:
    mask = inside if visible is None else inside & visible
    if images.is_floating_point():
        return layer(images, mask, offset=dark).where(inside, images)
    limits, white = torch.iinfo(images.dtype), _white(images)
    values = images.to(torch.float64 if is_wide(images) else torch.float32)
    even = layer(values / white, mask, offset=dark / white).mul_(white).round_()
    return even.where(inside, values).clamp_(limits.min, min(limits.max, 2**62)).to(images.dtype)


def _white(images: Tensor) -> float:
    return 1.0 if images.is_floating_point() else float(torch.iinfo(images.dtype).max)


def is_wide(images: Tensor) -> bool:
    """Too much so for float32."""
    return not images.is_floating_point() and images.itemsize > 2
