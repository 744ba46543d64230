"""Batches drawn on the fly. Each has its own seed, so no worker, rank or epoch repeats one."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchbh.plumbing import checks
from train.resuming import Place
from train.stopping import leaving_sigterm_to_the_trainer

# Seeds below this are never used in training or validation: they are left for benchmarks.
_FIRST_VALIDATION_SEED = 2**32
_SEEDS_PER_RUN = 2**33


class Batches(Dataset[Any]):
    def __init__(self, draw: Callable[[int], Any]) -> None:
        self.draw = draw

    def __getitem__(self, seed: int) -> Any:
        return self.draw(seed)


class Seeds(DistributedSampler[int]):
    """One rank's share of an epoch. Lightning leaves a sampler of this class alone, whereas its
    own would repeat batches to give every rank as many. This one draws a few more."""

    def __init__(
        self, first: int, count: int, rank: int, ranks: int, place: Callable[[], Place]
    ) -> None:
        self.first, self.rank, self.num_replicas, self.place = first, rank, ranks, place
        self.num_samples = math.ceil(count / ranks)

    def __iter__(self) -> Iterator[int]:
        (epoch, done), count, ranks = self.place(), self.num_samples, self.num_replicas
        first = self.first + epoch * count * ranks
        return iter(range(first + self.rank, first + count * ranks, ranks)[done:])


class Stream(LightningDataModule):
    """Synthetic batches, with a fixed validation set.

    Args:
        batch_size: Examples in each batch, on each device.
        batches_per_epoch: Training batches between checkpoints, over all devices. It is
            rounded up to a multiple of their number.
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
        self.batch_size = checks.count("batch_size", batch_size)
        self.batches_per_epoch = checks.count("batches_per_epoch", batches_per_epoch)
        self.validation_batches = checks.count("validation_batches", validation_batches, least=0)
        self.num_workers, self.seed = checks.count("num_workers", num_workers, least=0), seed
        self.resumed_at = Place()

    def setup(self, stage: str) -> None:
        self.resumed_at = Place()  # a checkpoint is loaded after this

    def drawer(self, *, training: bool) -> Callable[[int], Any]:
        """A picklable function from a seed to a batch."""
        raise NotImplementedError

    def train_dataloader(self) -> DataLoader[Any]:
        first = (self.seed + 1) * _SEEDS_PER_RUN
        return self._loader(first, self.batches_per_epoch, self._place, training=True)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(_FIRST_VALIDATION_SEED, self.validation_batches, Place, training=False)

    def _place(self) -> Place:
        """Lightning starts a loader before it has restored its own count of epochs."""
        return max(Place(self.trainer.current_epoch if self.trainer else 0), self.resumed_at)

    def _loader(
        self, first: int, count: int, place: Callable[[], Place], *, training: bool
    ) -> DataLoader[Any]:
        ranks = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        batches, seeds = Batches(self.drawer(training=training)), Seeds(first, count, *ranks, place)
        return DataLoader(
            batches,
            batch_size=None,
            sampler=seeds,
            num_workers=self.num_workers,
            worker_init_fn=leaving_sigterm_to_the_trainer() if self.num_workers else None,
        )
