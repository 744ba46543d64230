"""Batches drawn on the fly. Each has its own seed, so no worker, rank or epoch repeats one."""

from collections.abc import Callable
from typing import Any

from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset

# Seeds below this are never used in training or validation: they are left for benchmarks.
_FIRST_VALIDATION_SEED = 2**32
_SEEDS_PER_RUN = 2**33


class Batches(Dataset[Any]):
    def __init__(self, draw: Callable[[int], Any], seeds: range) -> None:
        self.draw, self.seeds = draw, seeds

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, index: int) -> Any:
        return self.draw(self.seeds[index])


class Stream(LightningDataModule):
    """Synthetic batches, with a fixed validation set.

    Args:
        batch_size: Examples in each batch, on each device.
        batches_per_epoch: Training batches between checkpoints, over all devices.
        validation_batches: Batches in the validation set.
        num_workers: Processes that draw batches; 0 draws them in the training process.
        seed: Chooses the training examples. The validation set does not depend on it.
    """

    def __init__(
        self,
        batch_size: int = 32,
        batches_per_epoch: int = 200,
        validation_batches: int = 8,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if seed < 0:
            raise ValueError(f"seed must not be negative, got {seed}")
        self.batch_size, self.batches_per_epoch = batch_size, batches_per_epoch
        self.validation_batches, self.num_workers, self.seed = validation_batches, num_workers, seed

    def drawer(self, *, training: bool) -> Callable[[int], Any]:
        """A picklable function from a seed to a batch."""
        raise NotImplementedError

    def train_dataloader(self) -> DataLoader[Any]:
        epoch = self.trainer.current_epoch if self.trainer else 0
        first = (self.seed + 1) * _SEEDS_PER_RUN + epoch * self.batches_per_epoch
        return self._loader(first, self.batches_per_epoch, training=True)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(_FIRST_VALIDATION_SEED, self.validation_batches, training=False)

    def _loader(self, first: int, count: int, *, training: bool) -> DataLoader[Any]:
        batches = Batches(self.drawer(training=training), range(first, first + count))
        return DataLoader(batches, batch_size=None, num_workers=self.num_workers)
