"""Between Pillow's images and pages."""

import numpy as np
from PIL import Image

from torchbh.files import palette
from torchbh.files.frame import Array, Frame, Model

_MODELS: dict[str, Model] = {"CMYK": "cmyk"}
_MODELS |= dict.fromkeys(("RGB", "RGBA", "RGBa", "RGBX"), "rgb")
_MODELS |= dict.fromkeys(("1", "L", "LA", "La", "I", "F"), "grey")
_MODELS |= dict.fromkeys(("I;16", "I;16L", "I;16B", "I;16N"), "grey")


def to_frame(image: Image.Image) -> Frame:
    """The pixels alone. Palettes and other colour models become RGB."""
    entries = _palette(image) if image.mode == "P" else None
    if entries is not None:
        image = Image.fromarray(entries.take(np.asarray(image), 0, mode="clip"))
    elif image.mode not in _MODELS:
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    pixels = np.asarray(image).reshape(image.height, image.width, -1)
    alpha = image.mode[-1] in "Aa"
    return Frame(
        pixels.astype(pixels.dtype.newbyteorder("="), copy=False),
        _MODELS[image.mode],
        extras=int(alpha or image.mode == "RGBX"),
        alpha=alpha,
        premultiplied=image.mode[-1] == "a",
        palette=entries,
        passive=image.mode == "1",
    )


def to_image(frame: Frame) -> Image.Image:
    """With a palette if the page had one, and its colours allow."""
    pixels = np.ascontiguousarray(frame.pixels)
    if frame.palette is not None and (indexed := palette.quantise(pixels, frame.palette)):
        image = Image.fromarray(indexed[0])
        image.putpalette(indexed[1].tobytes(), "RGBA" if frame.alpha else "RGB")
        return image
    if frame.model == "cmyk":
        return Image.frombytes("CMYK", (pixels.shape[1], pixels.shape[0]), pixels.tobytes())
    return Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)


def in_the_form_of(like: Image.Image, frame: Frame) -> Image.Image:
    """The page with the mode and `info` of `like`. Only a palette may give way, to RGBA."""
    if like.mode in _MODELS:  # `convert` would clip 16-bit values to 8 bits
        stored = np.asarray(like.crop((0, 0, 1, 1))).dtype
        image = Image.frombytes(like.mode, like.size, frame.pixels.astype(stored).tobytes())
    elif like.mode == "PA":
        image = Image.fromarray(frame.pixels[..., :3]).quantize(dither=Image.Dither.NONE)
        image = image.convert("PA")
        image.putalpha(like.getchannel("A"))
    else:
        image = to_image(frame)
        image = image if like.mode in (image.mode, "P") else image.convert(like.mode)
    image.info = {name: v for name, v in like.info.items() if name != "transparency"}
    return image


def _palette(image: Image.Image) -> Array:
    """(entries, 3), or (entries, 4) if any is transparent."""
    count = max(len(image.getpalette() or ()) // 3, int(np.asarray(image).max()) + 1)
    swatch = image.crop((0, 0, count, 1))
    swatch.frombytes(bytes(range(count)))
    return np.asarray(swatch.convert("RGBA" if image.has_transparency_data else "RGB"))[0]
