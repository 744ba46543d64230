"""A run that is told to stop saves itself."""

import atexit
import functools
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

TERMINATED = 128 + signal.SIGTERM  # the exit code that a scheduler expects


class SaveOnSigterm(Callback):
    """The signal only raises a flag. At the end of the step all ranks agree on it, write
    `last.ckpt` together, and leave. Lightning's own handler would leave without a checkpoint."""

    told = False

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.told = trainer.received_sigterm
        if threading.current_thread() is threading.main_thread():  # Lightning restores the old one
            signal.signal(signal.SIGTERM, self._hear)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.strategy.reduce_boolean_decision(self.told, all=False):
            path = Path(trainer.default_root_dir) / "last.ckpt"
            trainer.save_checkpoint(path)
            if trainer.is_global_zero:
                news = f"stopped at step {trainer.global_step}; resume with --ckpt_path {path}"
                print(f"\ntrain: {news}", file=sys.stderr)
            sys.exit(TERMINATED)

    def _hear(self, *_: object) -> None:
        self.told = True


@functools.cache
def leaving_sigterm_to_the_trainer() -> Callable[[int], None]:
    """What a worker runs first. A scheduler signals every process, and a worker's death would
    break off the step. But as the trainer exits it ends them by that signal too, and waits."""
    exiting = multiprocessing.RawValue("b")
    atexit.register(setattr, exiting, "value", 1)
    return functools.partial(_obey_only_if, exiting)


def _obey_only_if(exiting: Any, _worker: int) -> None:
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0) if exiting.value else None)
