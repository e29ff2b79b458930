"""Prints each run-time dependency, pinned to its lower bound."""

import sys
import tomllib
from pathlib import Path

file = Path(__file__).resolve().parents[1] / "pyproject.toml"
project = tomllib.loads(file.read_text(encoding="utf-8"))["project"]
extras = (
    project["optional-dependencies"][name] for name in ("plot", "cells", "images", "examples")
)
for requirement in [*project["dependencies"], *(each for extra in extras for each in extra)]:
    if requirement.startswith(project["name"]):
        continue
    if ">=" not in requirement:
        sys.exit(f"`{requirement}` has no lower bound. Give it one in pyproject.toml.")
    print(requirement.replace(">=", "=="))
