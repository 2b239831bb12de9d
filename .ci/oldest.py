"""Prints the lower bounds in pyproject.toml as exact pins, for pip's --constraint."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in (
    project["dependencies"] + extras["plot"] + extras["experiments"] + extras["test"]
):
    if ">=" in requirement:
        print(requirement.split(",")[0].replace(">=", "=="))
