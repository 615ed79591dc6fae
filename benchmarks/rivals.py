"""Import the libraries that `make bench` puts into .venv/rivals."""

import importlib
import sys
import types
from pathlib import Path

FOLDER = Path(__file__).parents[1] / ".venv/rivals"


def load(name):
    """Import a module without its package's __init__, which may want torchvision."""
    if not FOLDER.exists():
        sys.exit("The rivals are not installed: run `make .venv/rivals`.")
    sys.path.append(str(FOLDER))
    package = name.partition(".")[0]
    if package in ("byzfl", "byzpy") and package not in sys.modules:
        sys.modules[package] = types.ModuleType(package)
        sys.modules[package].__path__ = [str(FOLDER / package)]
    return importlib.import_module(name)
