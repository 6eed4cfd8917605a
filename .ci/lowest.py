"""Print the lowest version that pyproject.toml allows of each dependency of the product."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = [project["optional-dependencies"][name] for name in ("plot", "dask", "units", "geo", "tables")]
for requirement in [*project["dependencies"], *(line for lines in extras for line in lines)]:
    print(requirement.replace(">=", "=="))
