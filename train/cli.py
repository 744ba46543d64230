"""The LightningCLI, with this project's defaults."""

import codecs
import json
import locale
import math
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning.pytorch import LightningDataModule
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from train.task import Task

CONFIG_VERSION = 1
LEARNING_RATES = ("lr", "guide_lr")
CONFIGS = Path(__file__).parent.with_name("configs")


class Cli(LightningCLI):
    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        return {name: LightningCLI.subcommands()[name] for name in ("fit", "validate")}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--config_version", type=int, default=CONFIG_VERSION, help="The config format."
        )
        parser.add_argument(
            "--threads", type=int | None, help="CPU threads for torch; null leaves its default."
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        self.flags = {word.split("=")[0].replace(".init_args", "") for word in args}
        self.asked = dict(self.config[self.config.subcommand].model.get("init_args", {}))

    def before_instantiate_classes(self) -> None:
        config = self.config[self.subcommand]
        if config.config_version != CONFIG_VERSION:
            raise ValueError(
                f"the config has version {config.config_version}, and this torchbh reads "
                f"version {CONFIG_VERSION}"
            )
        for name in LEARNING_RATES:
            if not 0 <= (rate := self.asked.get(name) or 0) < math.inf:
                raise ValueError(f"--model.{name} must be finite and not negative, got {rate}")
        if config.threads:
            torch.set_num_threads(config.threads)
        config.weights_only = True  # a checkpoint must never run code
        # On resume, Lightning has put the checkpoint's arguments over those that were asked for.
        for name, asked in self.asked.items():
            if (stored := config.model.init_args.get(name)) == asked:
                continue
            if name in LEARNING_RATES and f"--model.{name}" in self.flags:
                config.model.init_args[name] = asked
                continue
            hint = f"; --model.{name} changes it" if name in LEARNING_RATES else ""
            message = f"resuming with the checkpoint's {name}, {stored}, and not {asked}{hint}"
            print(f"train: note: {message}", file=sys.stderr)


def with_shipped_configs(arguments: list[str]) -> list[str]:
    """A value of `--config` that is no file is the name of a shipped config."""

    def find(name: str) -> str:
        if Path(name).is_file():
            return _readable(name)
        if not re.fullmatch(r"[\w.-]+", name):
            return name
        if not (path := CONFIGS / f"{name.removesuffix('.yaml')}.yaml").is_file():
            shipped = ", ".join(sorted(path.stem for path in CONFIGS.glob("*.yaml")))
            raise ValueError(f"{name} is neither a file nor a shipped config ({shipped})")
        return str(path)

    found = []
    for before, word in zip(["", *arguments], arguments, strict=False):
        if word.startswith("--config="):
            word = f"--config={find(word.removeprefix('--config='))}"
        found.append(find(word) if before in ("--config", "-c") else word)
    return found


def _readable(name: str) -> str:
    """Configs are UTF-8, but the parser reads files in the locale's encoding. Where that would go
    wrong, it gets the config itself, as JSON in ASCII."""
    text = Path(name).read_text(encoding="utf-8-sig")
    if text.isascii() or codecs.lookup(locale.getpreferredencoding(False)).name == "utf-8":
        return name
    return json.dumps(yaml.safe_load(text))


def main(arguments: list[str], program: str) -> None:
    # The arguments are those of the command line, so Lightning need not warn of a second set.
    warnings.filterwarnings("ignore", ".*args parameter is intended to run from within Python.*")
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
        args=with_shipped_configs(arguments),
        subclass_mode_model=True,
        subclass_mode_data=True,
        seed_everything_default=0,
        trainer_defaults=defaults,
        save_config_kwargs={"overwrite": True},
        auto_configure_optimizers=False,
        parser_kwargs={"prog": program, "epilog": "Also: export CHECKPOINT -o WEIGHTS"},
    )
