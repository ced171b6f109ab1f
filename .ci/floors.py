"""Print pip's constraints that hold every dependency, and those of the plots and the tests, at its declared floor."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).resolve().parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in sorted({*project["dependencies"], *extras["plot"], *extras["test"]}):
    name, floor = requirement.split(">=")
    print(f"{name}=={floor}")
print("pyparsing<3.3")  # Later ones warn of how that matplotlib calls them.
