"""Prints the requirements of the build, the package and the named extras, each pinned to its lowest version."""

import sys
from pathlib import Path

import tomllib

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
requirements = project["build-system"]["requires"] + project["project"]["dependencies"]
for extra in sys.argv[1:]:
    requirements += project["project"]["optional-dependencies"][extra]
print("\n".join(requirement.replace(">=", "==") for requirement in requirements))
