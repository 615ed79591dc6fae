"""What all our strategies share."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from fl_geomedian.flower.round.aggregator import RoundReport
from fl_geomedian.flower.round.rounds import Rounds
from fl_geomedian.flower.run.overrides import watch_methods
from fl_geomedian.flower.run.progress import SavedRun
from fl_geomedian.flower.run.watcher import Watcher


class MedianStrategy:
    """The base of `GeoMedian` and `Robust` in both APIs.

    It keeps all its state under one name, so as to leave a subclass the choice of its own.
    """

    _watcher_class: ClassVar[type[Watcher]]
    _geomedian: Watcher

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if hasattr(cls, "_watcher_class"):
            watch_methods(cls, cls._watcher_class.fedavg, cls._watcher_class.methods)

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
