"""The `pictures` config beside its own U-Net alone, each trained for the same processor time."""

import argparse
import itertools
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from benchmarks.timing import hardware, table
from torchbh.denoiser import PictureDenoiser
from train.optimiser import AdamWithMuon
from train.pictures import Examples, PictureData, PictureTask, psnr
from train.task import WARM_UP_STEPS, guided_groups

Restore = Callable[[Examples], Tensor]


def train(
    restore: Restore, groups: list[Any], draw: Callable[[int], Examples], limit: float
) -> int:
    """As `Task` does, but by the clock. Drawing the examples does not count."""
    optimiser, spent = AdamWithMuon(groups, betas=(0.9, 0.98)), 0.0
    rates, weights = [v["lr"] for v in groups], [v for group in groups for v in group["params"]]
    for step in itertools.count():
        batch, start = draw(2**33 + step), time.process_time()
        for group, rate in zip(groups, rates, strict=True):
            group["lr"] = rate * min(1, (step + 1) / WARM_UP_STEPS, 1.5 * (1 - spent / limit))
        optimiser.zero_grad()
        (-psnr(restore(batch), batch.pictures).mean() / 10).backward()
        torch.nn.utils.clip_grad_norm_(weights, 1.0)
        optimiser.step()
        if (spent := spent + time.process_time() - start) >= limit:
            break
    return step + 1


@torch.no_grad()
def score(restore: Restore, batches: list[Examples]) -> str:
    return f"{torch.cat([psnr(restore(v), v.pictures) for v in batches]).mean():.2f}"


def main(images: str, seconds: float) -> None:
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    task, data = PictureTask(), PictureData(images, batch_size=8)
    unet = torch.nn.ModuleDict({"guide": PictureDenoiser()})

    def alone(batch: Examples) -> Tensor:
        """Holes are filled from their neighbours first, which spares it learning that."""
        y, mask = (v.unflatten(-1, task.shape).float() for v in batch[:2])
        near, share = (torch.nn.functional.avg_pool2d(v, 3, 1, 1) for v in (y, mask))
        filled = torch.where(mask > 0, y, near / share.clamp(min=1e-6))
        return (filled + unet["guide"](filled)).flatten(1)

    rivals: dict[str, tuple[Restore, list[Any]]] = {
        "5 layers": (lambda v: task.net(v.y, mask=v.mask).x, task.parameter_groups()),
        "The U-Net alone": (alone, guided_groups(unet, task.lr, task.guide_lr, "guide.")[1:]),
    }
    draw, held_out = (data.drawer_for(task, training=v) for v in (True, False))
    test = [held_out(seed) for seed in range(16)]
    rows: list[list[object]] = [["y, with its holes filled", "", score(alone, test)]]
    for name, (restore, groups) in rivals.items():
        rows.append([name, train(restore, groups, draw, seconds), score(restore, test)])
    print(hardware())
    print(table(["", "Steps", "PSNR, dB"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", help="a folder of photographs, of which every fifth is held out")
    parser.add_argument("--seconds", type=float, default=90, help="of training, for each")
    main(**vars(parser.parse_args()))
