"""Does the layer help a classifier? Train on evenly lit digits, and test them under ripples.

Concentric ripples of light are in neither the layer's training data nor the augmentation here.
"""

import argparse
import copy

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor, nn
from torchvision.models.regnet import BlockParams, RegNet

from torchbh import ShadingCorrection
from torchbh.synthetic.lighting import light

SIDE, BATCH = 32, 32


def digits(count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Faint print on grainy paper."""
    labels, images = rng.integers(10, size=count), []
    fonts = [ImageFont.load_default(size) for size in range(18, 28)]
    for label in labels:
        canvas = Image.new("L", (SIDE, SIDE))
        centre, font = tuple(SIDE / 2 + rng.uniform(-4, 4, 2)), fonts[rng.integers(len(fonts))]
        ImageDraw.Draw(canvas).text(centre, str(label), 255, font, anchor="mm")
        ink = np.array(canvas.rotate(rng.uniform(-20, 20), Image.Resampling.BILINEAR)) / 255
        paper = rng.uniform(0.5, 0.9) * (1 + 0.02 * rng.standard_normal(ink.shape))
        images.append(paper * (1 - rng.uniform(0.1, 0.4) * ink))
    return torch.tensor(np.array(images, "f")).unsqueeze(1), torch.tensor(labels)


def ripples(count: int) -> Tensor:
    line = torch.linspace(-1, 1, SIDE)
    x, y, pitch, phase, depth = torch.rand(5, count, 1, 1, 1)
    radius = torch.hypot(line - (2 * x - 1), line[:, None] - (2 * y - 1))
    return 1 + (0.3 + 0.3 * depth) * torch.sin((3 + 3 * pitch) * radius + 2 * torch.pi * phase)


class Standardise(nn.Module):
    def forward(self, images: Tensor) -> Tensor:
        return (10 * (images / images.mean((-2, -1), keepdim=True) - 1)).expand(-1, 3, -1, -1)


def classifier() -> nn.Module:
    blocks = BlockParams([1, 1], [32, 64], [32, 64], [1.0, 1.0], [2, 2])
    return nn.Sequential(Standardise(), RegNet(blocks, num_classes=10, stem_width=16))


def fit(model: nn.Module, images: Tensor, labels: Tensor, steps: int, lr: float) -> nn.Module:
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, lr, total_steps=steps)
    for batch in torch.randint(len(images), (steps, BATCH)):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model.train()(images[batch]), labels[batch]).backward()
        optimiser.step()
        schedule.step()
    return model.eval()


@torch.no_grad()
def apply(model: nn.Module, images: Tensor) -> Tensor:
    return torch.cat([model(batch) for batch in images.split(BATCH)])


def experiment(seed: int, count: int, steps: int) -> dict[str, list[float]]:
    """Each model's accuracy under even light and under ripples."""
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    (images, labels), (even, answers) = digits(count, rng), digits(count // 4, rng)
    layer = ShadingCorrection.pretrained()
    lights = torch.tensor(np.array([light(rng, SIDE, SIDE) for _ in range(4 * count)])).unsqueeze(1)
    augmented = torch.cat([images, images.repeat(4, 1, 1, 1) * lights])

    frozen = nn.Sequential(layer, fit(classifier(), apply(layer, images), labels, steps, 5e-3))
    models = {
        "no layer": fit(classifier(), images, labels, steps, 5e-3),
        "shading augmentation alone": fit(classifier(), augmented, labels.repeat(5), steps, 5e-3),
        "layer, frozen": frozen,
        "layer, fine-tuned": fit(copy.deepcopy(frozen), images, labels, max(2, steps // 20), 1e-4),
    }
    tests = even, even * ripples(len(even))
    return {
        name: [(apply(model, test).argmax(-1) == answers).float().mean().item() for test in tests]
        for name, model in models.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="too short to learn; checks the code")
    sizes = (16, 2) if parser.parse_args().quick else (2000, 800)
    runs = [experiment(seed, *sizes) for seed in range(3)]
    print("| Accuracy, %, over 3 seeds | Even light | Ripples |\n| --- | --- | --- |")
    for name in runs[0]:
        scores = 100 * np.array([run[name] for run in runs]).T
        print(
            f"| {name} |", " | ".join(f"{s.mean():.1f} ± {s.std(ddof=1):.1f}" for s in scores), "|"
        )


if __name__ == "__main__":
    main()
