"""Prints each requirement of pyproject.toml pinned to the lowest version that it allows, for `make test-lowest`."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    document = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
    project = document["project"]
    for group in (project["dependencies"], *project["optional-dependencies"].values()):
        # The tests do not run import-linter, which would rule out our oldest rich.
        print(*(need.replace(">=", "==") for need in group if not need.startswith("import-linter")), sep="\n")
