"""What all our strategies share."""

import inspect
import os
from collections.abc import Callable, Mapping
from functools import wraps
from pathlib import Path
from typing import Any, ClassVar

from fl_geomedian.flower.round.journal import RoundReport
from fl_geomedian.flower.round.rounds import Rounds
from fl_geomedian.flower.run.progress import SavedRun
from fl_geomedian.flower.run.watcher import Watcher


class MedianStrategy:
    """The base of `GeoMedian` and `Robust` in both APIs.

    It keeps all its state under one name, so as to leave a subclass the choice of its own.
    """

    _watched_methods: ClassVar[tuple[str, ...]] = ()
    _geomedian: Watcher

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in cls._watched_methods:
            method = getattr(cls, name, None)
            if inspect.isfunction(method) and getattr(method, "watched", None) is not method:
                setattr(cls, name, _watched(name, method))

    @property
    def _rounds(self) -> Rounds:
        return self._geomedian.rounds

    @property
    def reports(self) -> Mapping[int, RoundReport]:
        """By round of the present run, what each node did. Only the last `max_reports` are kept."""
        return self._rounds.journal.reports

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, the round and all state between rounds to one file, atomically.

        Call it between rounds, such as from `evaluate_fn`, or after the run.
        """
        self._geomedian.run.save(Path(path))

    def load(self, path: str | os.PathLike[str]) -> SavedRun:
        """Take up a saved run. The next run goes on from it, and its `num_rounds` is the total.

        That run also sets the state of Python's `random`, from which Flower samples nodes.
        """
        return self._geomedian.run.load(Path(path))


def _watched(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def watched(self: Any, *args: Any, **kwargs: Any) -> Any:
        if "_geomedian" not in vars(self):
            raise TypeError(f"{type(self).__name__}.__init__ must call super().__init__")
        return self._geomedian.watch(name, method.__get__(self), args, kwargs)

    watched.watched = watched  # type: ignore[attr-defined]
    return watched
