"""Resume at the batch where a run stopped. Lightning counts a broken-off epoch as done."""

import warnings
from typing import Any, NamedTuple


class Place(NamedTuple):
    epoch: int = 0
    batch: int = 0  # how many of that epoch's are done, on each rank


def reopen_epoch(checkpoint: dict[str, Any], accumulated: int) -> Place:
    """Where the run goes on. The checkpoint's counts are put as they stood there."""
    loop = checkpoint.get("loops", {}).get("fit_loop", {})
    if "epoch_progress" not in loop or not (epochs := loop["epoch_progress"]["total"]["started"]):
        return Place()
    batches = loop["epoch_loop.batch_progress"]
    done = batches["current"]["processed"]
    if batches["is_last_batch"] and done == batches["current"]["ready"]:
        return Place(epochs)
    lost = done % accumulated  # their gradients were never used
    for name in ("total", "current"):
        batches[name] = dict.fromkeys(batches[name], batches[name]["processed"] - lost)
        loop["epoch_progress"][name].update(processed=epochs - 1, completed=epochs - 1)
    batches["is_last_batch"] = False
    warnings.filterwarnings("ignore", ".*your dataloader is not resumable.*")
    return Place(epochs - 1, done - lost)
