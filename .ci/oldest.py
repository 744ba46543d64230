"""Print the lowest version of each dependency that users may have, as pip's constraints."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["vision"], *extras["train"]):
    name, _, bound = requirement.partition(">=")
    if bound:
        print(f"{name.partition('[')[0]}=={bound}")
