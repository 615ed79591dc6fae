"""`activity.json`, in which a running `peer train` states what it is doing, for `peer status`."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from fl_geomedian.files.atomic import remove_drafts, write_text
from fl_geomedian.files.text import MIB, read_json

_NAME = "activity.json"
# A process's start time, as the system reports it, may shift a little when the clock is adjusted.
_START_TOLERANCE = 5.0


@contextmanager
def publishing_activity(folder: Path) -> Iterator[Callable[[str], None]]:
    """Yield a function that states this process's activity. The caller holds the folder's lock."""
    path = folder / _NAME
    process = psutil.Process()
    identity = {"pid": process.pid, "started": process.create_time()}
    remove_drafts(path)
    try:
        yield lambda text: write_text(path, json.dumps(identity | {"activity": text}))
    finally:
        path.unlink(missing_ok=True)


def describe_activity(folder: Path) -> str:
    """Return whether `peer train` runs in this folder, and its latest line of progress."""
    try:
        stated = read_json(folder / _NAME, MIB)
        pid, started, text = int(stated["pid"]), float(stated["started"]), stated["activity"]
    except (OSError, ValueError, TypeError, KeyError):
        return "`peer train` is not running."
    try:
        process = psutil.Process(pid)
        is_same = abs(process.create_time() - started) < _START_TOLERANCE
        if is_same and process.status() != psutil.STATUS_ZOMBIE:
            return f"`peer train` is running as process {pid}. Its latest step: {text}"
    except psutil.Error:
        pass
    return f"`peer train` was killed, or runs on another machine. Its latest step: {text}"
