"""Resolve a built-in name, or import a user's object from "module:name"."""

import importlib
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fl_geomedian.checks.names import check_name


def find(name: str, known: Mapping[str, Any], what: str) -> Any:
    """Return `known[name]`, or import the object if `name` has the form "module:name".

    The module may be in the current folder. `what` names the kind of object in errors.
    """
    if ":" not in name:
        if "." in name and Path(f"{name.rpartition('.')[0]}.py").is_file():
            with_colon = ":".join(name.rsplit(".", 1))
            raise ValueError(f"unknown {what} {name!r}. Did you mean {with_colon!r}, with a colon?")
        return known[check_name(name, known, what)]
    module_name, _, attribute = name.partition(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        module = importlib.import_module(module_name)
    except ImportError as error:
        raise ValueError(f"the {what} {name!r} cannot be imported: {error}") from error
    public = [word for word in vars(module) if not word.startswith("_") or word == attribute]
    return getattr(module, check_name(attribute, public, f"name in {module_name}"))
