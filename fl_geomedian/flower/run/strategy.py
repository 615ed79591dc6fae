"""What all our strategies share."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from fl_geomedian.aggregate.coordinator import RoundReport
from fl_geomedian.aggregate.report.page import write_report
from fl_geomedian.aggregate.weighting import NodeWeights
from fl_geomedian.flower.round.dispatch import Rounds
from fl_geomedian.flower.run.overrides import watch_methods
from fl_geomedian.flower.run.resuming import SavedRun
from fl_geomedian.flower.run.session import Watcher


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

    @property
    def node_weights(self) -> NodeWeights | None:
        """The option of that name. Set it, or change the mapping, between rounds."""
        return self._rounds.options.node_weights

    @node_weights.setter
    def node_weights(self, weights: NodeWeights | None) -> None:
        self._rounds.aggregator.options = replace(self._rounds.options, node_weights=weights)

    @property
    def trusted_nodes(self) -> Iterable[Any]:
        """The option of that name, as a set. Set it, or change it, between rounds."""
        return self._rounds.options.trusted_nodes

    @trusted_nodes.setter
    def trusted_nodes(self, nodes: Iterable[Any]) -> None:
        self._rounds.aggregator.options = replace(self._rounds.options, trusted_nodes=nodes)

    def write_report(self, folder: str | os.PathLike[str]) -> Path:
        """Write `report.html` and `nodes.csv` for the rounds in `reports`. Returns the page.

        The folder is made if need be. The page needs no network, and may be written in mid-run.
        """
        (journal := self._rounds.journal).measure_move()
        return write_report(Path(folder), journal.reports, journal.moves)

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
