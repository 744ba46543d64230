"""Put the layer before a pretrained ResNet-18, and fine-tune the layer through it.

It needs no labels: the aim is the answer that the ResNet gives on the evenly lit picture.
"""

import argparse
from pathlib import Path

import timm
import torch
from timm.data import IMAGENET_DEFAULT_MEAN, IMAGENET_DEFAULT_STD
from torch import Tensor, nn
from torchvision.io import decode_image
from torchvision.transforms import v2

import torchbh

SIDE, BATCH = 128, 16

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("photos", type=Path, help="a folder of evenly lit JPEGs; a fifth is held out")
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--test-batches", type=int, default=24)
arguments = parser.parse_args()
photos = [decode_image(str(path), "RGB") for path in sorted(arguments.photos.glob("*.jpg"))]
held_out, training = photos[4::5], [v for n, v in enumerate(photos) if n % 5 != 4]

resnet = timm.create_model("resnet18.a1_in1k", pretrained=True)
normalise = v2.Normalize(IMAGENET_DEFAULT_MEAN, IMAGENET_DEFAULT_STD)
classifier = nn.Sequential(normalise, resnet).eval().requires_grad_(False)
layer = torchbh.ShadingCorrection.pretrained()
model = nn.Sequential(layer, classifier)  # the layer comes before a mean is taken off


def draw(photos: list[Tensor], seed: int, unshaded: float) -> tuple[Tensor, Tensor]:
    """Crops under synthetic light, and the classifier's answers to them without it."""
    torch.manual_seed(seed)
    crop = v2.RandomResizedCrop(SIDE, scale=(0.3, 1))
    even = torch.stack([crop(photos[n]) for n in torch.randint(len(photos), (BATCH,))]) / 255
    light = torchbh.synthetic.shaded_scenes(BATCH, size=(SIDE, SIDE), unshaded=unshaded, seed=seed)
    return even * light.fields, classifier(even).softmax(-1)


@torch.no_grad()
def report(name: str, model: nn.Module) -> None:
    shaded, even = (
        torch.cat([model(x).argmax(-1) == wanted.argmax(-1) for x, wanted in test]).float().mean()
        for test in tests
    )
    print(f"{name}: the same answer on {shaded:.1%} of shaded crops, and {even:.1%} of even ones")


tests = [[draw(held_out, n, share) for n in range(arguments.test_batches)] for share in (0, 1)]
report("No layer", classifier)
report("The shipped layer", model)

optimiser = torch.optim.Adam(layer.parameters(), lr=2e-4)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, arguments.steps)
for step in range(arguments.steps):
    images, wanted = draw(training, 10**6 + step, unshaded=0.3)
    optimiser.zero_grad()
    nn.functional.cross_entropy(model(images), wanted).backward()
    nn.utils.clip_grad_norm_(layer.parameters(), 1.0)
    optimiser.step()
    schedule.step()

report("Fine-tuned", model)
layer.save("fine-tuned.pt")
