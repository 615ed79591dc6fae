"""Tell which files belong to a model's folder, in Hugging Face's cache too."""

import re
from pathlib import Path

from fl_geomedian.checks.quoting import quoted
from fl_geomedian.files.text import read_text


def belongs(file: Path) -> bool:
    """Whether it is a plain file of its folder, or a link into the cache that holds the folder.

    A cache has CACHE/REPOSITORY/snapshots/COMMIT. Its files lead to REPOSITORY/blobs, and from
    there perhaps on to a subfolder of CACHE/blobs.
    """
    if not file.is_file():
        return False
    folder, home = file.parent.resolve(), file.resolve().parent
    repositories = [above.parent for above in folder.parents[:4] if above.name == "snapshots"]
    return home == folder or any(
        home == repository / "blobs" or home.parent == repository.parent / "blobs"
        for repository in repositories
    )


def inside(folder: Path, name: str) -> Path:
    """A file that `belongs`."""
    if not (folder / name).exists():
        raise ValueError(f"its file {quoted(name)} is missing")
    if not belongs(folder / name):
        raise ValueError(f"{quoted(name)} is no plain file, or a link that leaves the folder")
    return folder / name


def snapshot_of(folder: Path) -> Path:
    """The main branch of a repository in the cache. Any other folder comes back as it is."""
    if not (folder.name.startswith("models--") and belongs(folder / "refs" / "main")):
        return folder
    if not re.fullmatch(r"[0-9a-f]{40}", commit := read_text(folder / "refs/main", 100).strip()):
        raise ValueError("its refs/main names no commit")
    if not (snapshot := folder / "snapshots" / commit).resolve().is_relative_to(folder.resolve()):
        raise ValueError("its snapshot is a link that leaves the folder")
    return snapshot
