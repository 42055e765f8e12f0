"""Print a pin to the oldest allowed release of each package that users install."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = ("jax", "dask", "pandas", "plot", "sklearn", "fast")
wanted = [project["dependencies"], *(project["optional-dependencies"][name] for name in extras)]
print(*(line.replace(">=", "==") for lines in wanted for line in lines if ">=" in line))
