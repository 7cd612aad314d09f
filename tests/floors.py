"""Prints the oldest versions that pyproject.toml allows a user, as constraints for pip."""

import re
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
TOOLS = ("test", "lint")


def floors():
    """Each package that users get, with its floor."""
    extras = [
        group for name, group in PROJECT["optional-dependencies"].items() if name not in TOOLS
    ]
    found = {}
    for requirement in sum(extras, PROJECT["dependencies"]):
        if requirement.startswith("dacv["):
            continue
        match = re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement)
        if not match:
            raise ValueError(f"{requirement} has no floor. Write it as name>=version.")
        if found.setdefault(match[1], match[2]) != match[2]:
            raise ValueError(f"{match[1]} has two floors, and only one can be tested. Keep one.")
    return found


if __name__ == "__main__":
    print("\n".join(f"{name}=={version}" for name, version in floors().items()))
