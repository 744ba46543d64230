"""Make a page under the shadow of a hand with a phone, and take the shadow off again."""

import textwrap

import numpy as np
import skimage.data
import torch
from PIL import Image, ImageDraw, ImageFilter, ImageFont

import torchbh

TEXT = (
    "A photograph of a page is the product of two things: the marks on the paper, which are "
    "sparse, and the light, which is smooth but for the edges of its shadows. Nothing is whiter "
    "than paper, so the light lies above the picture everywhere. The hard part is to tell a figure "
    "from a shadow, and to carry the edge of a shadow across a figure."
)

page = Image.new("RGB", (800, 600), "white")
pen, font = ImageDraw.Draw(page), ImageFont.load_default
pen.rectangle((50, 440, 750, 540), "#d8ecd8")
pen.rectangle((48, 164, 330, 190), "#fff27a")
pen.text((50, 40), "Light, paper and ink", "#1b2f66", font(48))
pen.text((50, 120), textwrap.fill(TEXT, 42), "#222", font(20), spacing=9)
pen.text((70, 462), textwrap.fill(TEXT[:119], 66), "#222", font(20), spacing=9)
page.paste(Image.fromarray(skimage.data.astronaut()).resize((280, 280)), (470, 125))  # by NASA

shadow = Image.new("L", page.size)
pen = ImageDraw.Draw(shadow)
pen.polygon([(330, 250), (560, 170), (700, 600), (440, 600)], 255)
pen.ellipse((250, 400, 560, 760), 255)
pen.line([(330, 480), (250, 330)], 255, 60)
shade = np.asarray(shadow.filter(ImageFilter.GaussianBlur(7)))[..., None] / 255
lamp = np.linspace(0.95, 0.7, 800)[:, None] * [1, 0.93, 0.8]
photo = np.asarray(page) / 255 * lamp * (1 - shade * [0.6, 0.56, 0.45])
photo += np.random.default_rng(0).normal(0, 0.004, photo.shape)

image, layer = torch.from_numpy(photo).float().movedim(-1, 0), torchbh.PageCorrection.pretrained()
with torch.no_grad():
    panels = torch.stack([image, layer.field(image), layer(image)]).clamp(0, 1).movedim(1, -1)
print(f"mean error {np.abs(panels[2].numpy() - np.asarray(page) / 255).mean():.3f}")
framed = np.pad(panels, ((0, 0), (4, 4), (4, 4), (0, 0)), constant_values=0.8)
Image.fromarray((255 * np.hstack(list(framed))).astype("u1")).reduce(2).save("page.png")
