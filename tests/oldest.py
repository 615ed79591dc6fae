"""Print the lower bounds in pyproject.toml as pip constraints, for `make test-oldest`."""

import re
import tomllib
from itertools import chain
from pathlib import Path

ROOT = Path(__file__).parents[1]


def lowest_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pinned = re.findall(r"^([\w.-]+)==", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    for requirement in chain(project["dependencies"], *project["optional-dependencies"].values()):
        bound = re.match(r"([\w.-]+)[^;]*?>=\s*([\w.]+)", requirement)
        if bound and bound[1] not in pinned:
            yield f"{bound[1]}=={bound[2]}"


if __name__ == "__main__":
    print(*lowest_versions(), sep="\n")
