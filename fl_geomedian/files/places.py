"""Decide which files belong to a model's folder, including one in Hugging Face's cache."""

import re
from pathlib import Path

from fl_geomedian.checks.quoting import quoted
from fl_geomedian.files.text import read_text


def belongs(file: Path) -> bool:
    """Return whether a file is a regular file of its folder, or a link within Hugging Face's cache.

    The cache keeps a model in CACHE/REPOSITORY/snapshots/COMMIT. The files there are links to
    REPOSITORY/blobs, which may in turn link to a subfolder of CACHE/blobs.
    """
    if not file.is_file():
        return False
    folder = file.parent.resolve()
    target_folder = file.resolve().parent
    repositories = [above.parent for above in folder.parents[:4] if above.name == "snapshots"]
    return target_folder == folder or any(
        target_folder == repository / "blobs" or target_folder.parent == repository.parent / "blobs"
        for repository in repositories
    )


def inside(folder: Path, name: str) -> Path:
    """Return the path of a file in `folder`, or raise if it is missing or leads elsewhere."""
    if not (folder / name).exists():
        raise ValueError(f"its file {quoted(name)} is missing")
    if not belongs(folder / name):
        raise ValueError(f"{quoted(name)} is not a regular file, or links outside the folder")
    return folder / name


def snapshot_of(folder: Path) -> Path:
    """Return the main branch's snapshot of a cached repository, or any other folder unchanged."""
    if not (folder.name.startswith("models--") and belongs(folder / "refs" / "main")):
        return folder
    commit = read_text(folder / "refs/main", 100).strip()
    if not re.fullmatch(r"[0-9a-f]{40}", commit):
        raise ValueError("its refs/main names no commit")
    snapshot = folder / "snapshots" / commit
    if not snapshot.resolve().is_relative_to(folder.resolve()):
        raise ValueError("its snapshot is a link that leaves the folder")
    return snapshot
