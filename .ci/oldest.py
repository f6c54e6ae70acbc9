"""Print the oldest release of each dependency that pyproject.toml allows, as pip's constraints."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for dependency in project["dependencies"]:
    if bound := re.fullmatch(r"([\w-]+)>=([\d.]+)", dependency):
        print(f"{bound[1]}=={bound[2]}")
