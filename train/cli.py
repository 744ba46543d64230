"""The LightningCLI, with this project's defaults."""

import warnings
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from train.task import Task

CONFIG_VERSION = 1


class Cli(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--config_version", type=int, default=CONFIG_VERSION, help="The config format."
        )
        parser.add_argument(
            "--threads", type=int | None, help="CPU threads for torch; null leaves its default."
        )

    def before_instantiate_classes(self) -> None:
        config = self.config[self.subcommand]
        if config.config_version != CONFIG_VERSION:
            raise ValueError(
                f"the config has version {config.config_version}, and this checkout reads "
                f"version {CONFIG_VERSION}"
            )
        if config.threads:
            torch.set_num_threads(config.threads)
        config.weights_only = True  # a checkpoint must never run code


def main() -> None:
    # Data are drawn in the training process by choice, and nothing accumulates across epochs.
    warnings.filterwarnings("ignore", ".*does not have many workers.*")
    warnings.filterwarnings("ignore", ".*Checkpoint directory .* exists and is not empty.*")
    warnings.filterwarnings("ignore", ".*will use `CSVLogger` as the default logger.*")
    torch.set_flush_denormal(True)  # vanishing gradients would slow a CPU severalfold
    defaults: dict[str, Any] = {
        "reload_dataloaders_every_n_epochs": 1,  # each epoch draws new examples
        "gradient_clip_val": 1.0,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": 10,
    }
    Cli(
        Task,
        LightningDataModule,
        subclass_mode_model=True,
        subclass_mode_data=True,
        seed_everything_default=0,
        trainer_defaults=defaults,
        save_config_kwargs={"overwrite": True},
        auto_configure_optimizers=False,
        parser_kwargs={"prog": "python -m train", "epilog": "Also: export CHECKPOINT -o WEIGHTS"},
    )
