"""Describe the public names, arguments, fields and flags. Run it to print them as JSON."""

import dataclasses
import importlib
import inspect
import json
import typing

import typer

from fl_geomedian.cli import app
from fl_geomedian.flower import GeoMedian

MODULES = ["", ".peers", ".flower", ".flower.legacy", ".network", ".homotopy", ".experiments"]


def parameters(function):
    """Each as its name, kind and default. Defaults that are objects show only that there is one."""
    listed = []
    for one in inspect.signature(function).parameters.values():
        plain = isinstance(one.default, bool | int | float | str | tuple | None)
        default = "required" if one.default is one.empty else repr(one.default) if plain else "set"
        listed.append([one.name, one.kind.name, default])
    return listed


def flags(command, name):
    found = {}
    for word, inner in getattr(command, "commands", {}).items():
        found |= flags(inner, f"{name} {word}")
    for one in command.params:
        for flag in one.opts + one.secondary_opts:
            found[f"{name} {flag}"] = "required" if one.required else str(one.default)
    return found


def strategy_options():
    """The options of `GeoMedian`: its keyword-only parameters, and the keys of a typed `**`."""
    options = []
    for name, kind, _ in parameters(GeoMedian):
        if kind == "KEYWORD_ONLY":
            options.append(name)
        elif kind == "VAR_KEYWORD":
            for keywords in typing.get_args(typing.get_type_hints(GeoMedian.__init__).get(name)):
                options += keywords.__annotations__
    return options


def surface():
    names = {}
    for path in MODULES:
        module = importlib.import_module(f"fl_geomedian{path}")
        for name in module.__all__:
            full, thing = f"{module.__name__}.{name}", getattr(module, name)
            failure = inspect.isclass(thing) and issubclass(thing, Exception)
            names[full] = [] if failure else parameters(thing)
            members = dir(thing) if inspect.isclass(thing) and not failure else []
            members += (
                [f.name for f in dataclasses.fields(thing)]
                if dataclasses.is_dataclass(thing)
                else []
            )
            names |= {f"{full}.{member}": [] for member in members if not member.startswith("_")}
    names |= {f"option {name}": [] for name in strategy_options()}
    return {"names": names, "flags": flags(typer.main.get_command(app), "fl-geomedian")}


if __name__ == "__main__":
    print(json.dumps(surface()))
