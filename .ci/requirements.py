"""Print an extra's requirements or, for "lowest", pins of the lowest declared dependencies."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
if sys.argv[1] == "lowest":
    print(*(line.replace(">=", "==") for line in project["dependencies"]), sep="\n")
else:
    print(*project["optional-dependencies"][sys.argv[1]], sep="\n")
