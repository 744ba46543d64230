"""How long `torch.compile` takes on the image layer, with an empty cache."""

import os
import tempfile

import torch

from benchmarks.timing import fastest, hardware
from torchbh import ShadingCorrection


@torch.no_grad()
def main() -> None:
    layer, images = ShadingCorrection.pretrained(), torch.rand(8, 3, 192, 256)
    with tempfile.TemporaryDirectory() as os.environ["TORCHINDUCTOR_CACHE_DIR"]:
        compiled = torch.compile(layer, fullgraph=True)
        first = fastest(lambda: compiled(images), 1)
        torch.testing.assert_close(compiled(images), layer(images), rtol=1e-3, atol=1e-3)
        gain = fastest(lambda: layer(images), 9) / fastest(lambda: compiled(images), 9)
    print(f"{hardware()}\n\nCompiling takes {first:.0f} s, and makes it {gain:.1f} times as fast.")


if __name__ == "__main__":
    main()
