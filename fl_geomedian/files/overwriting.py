"""Prevent an output from overwriting an input."""

from collections.abc import Iterable
from os.path import abspath, realpath
from pathlib import Path

from fl_geomedian.files import folders


def check_apart(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output that is an input, contains one or lies inside one, even through a link."""
    if not path.parent.is_dir():
        raise ValueError(f"{path}: the folder {path.parent} does not exist")
    places = _places(path)
    for given in inputs:
        members = [given]
        if given.is_dir():
            if any(_same(given, above) for place in places for above in place.parents):
                raise ValueError(f"{path} lies in the input {given}: choose another output")
            members += _members(given)
        elif given.name.endswith(folders.INDEX):
            members += _shards(given)
        for member in members:
            if _same(member, path):
                raise ValueError(f"{path} is one of the inputs: choose another output")
            if any(_same(above, path) for place in _places(member) for above in place.parents):
                raise ValueError(f"{path} holds the input {member}: choose another output")


def _places(path: Path) -> tuple[Path, Path]:
    """Return the absolute location of the path itself, and of its target if it is a link."""
    return Path(abspath(Path(realpath(path.parent), path.name))), Path(realpath(path))


def _members(folder: Path) -> list[Path]:
    try:
        return list(folder.rglob("*"))
    except OSError:
        return []


def _shards(index: Path) -> list[Path]:
    try:
        return [index.parent / name for name in set(folders.read_index(index)[0].values())]
    except (OSError, ValueError):  # Without the index, any file beside it may be a shard.
        return list(index.parent.glob("*"))


def _same(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return False
