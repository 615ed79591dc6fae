"""What `Aggregator` and every strategy show of their run: its options and its reports."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fl_geomedian.aggregate.coordinator import Coordinator
from fl_geomedian.aggregate.node_options import NodeWeights
from fl_geomedian.aggregate.options import NAMES
from fl_geomedian.aggregate.report.page import write_report
from fl_geomedian.aggregate.round_report import RoundReport

CHANGEABLE = ("node_weights", "node_sizes", "trusted_nodes")  # These can be set between rounds.


@dataclass(frozen=True)
class SavedRun:
    """Where a loaded run stands.

    Attributes
    ----------
    model
        The global model. From a strategy it is an `ArrayRecord`, or in the legacy API `Parameters`.
    round
        The last round of training that the run has behind it.
    """

    model: Any
    round: int


class RunAccess:
    """Every option reads as an attribute. Assigning to one takes effect, or raises an error."""

    @property
    def _coordinator(self) -> Coordinator:
        """Raises `AttributeError` until the object has been set up."""
        raise NotImplementedError

    def _fixed_options(self) -> Mapping[str, Any]:
        """The options that only the constructor can set."""
        options = self._coordinator.options
        return {name: getattr(options, name) for name in NAMES if name not in CHANGEABLE}

    def _keeps_own_attributes(self) -> bool:
        """A user's subclass may use a name such as `seed` or `metrics` for its own purposes."""
        return not type(self).__module__.startswith("fl_geomedian.")

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self._options_if_any():
            return self._fixed_options()[name]
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        self._refuse_fixed_option(name)
        super().__setattr__(name, value)

    def __dir__(self) -> Iterable[str]:
        return {*super().__dir__(), *self._options_if_any()}

    def _options_if_any(self) -> Mapping[str, Any]:
        return self._fixed_options() if hasattr(self, "_coordinator") else {}

    def _refuse_fixed_option(self, name: str) -> None:
        if name.startswith("_") or self._keeps_own_attributes():
            return
        if name in self._options_if_any():
            raise AttributeError(
                f"{name} cannot be changed: pass it to {type(self).__name__}(...) instead. "
                f"Between rounds, you can set {', '.join(CHANGEABLE)}"
            )

    def _change(self, **changes: Any) -> None:
        self._coordinator.options = replace(self._coordinator.options, **changes)

    @property
    def node_weights(self) -> NodeWeights | None:
        """The option of that name. You may set it, or change the mapping, between rounds."""
        return self._coordinator.options.node_weights

    @node_weights.setter
    def node_weights(self, weights: NodeWeights | None) -> None:
        self._change(node_weights=weights)

    @property
    def node_sizes(self) -> Mapping[Any, float] | None:
        """The option of that name. You may set it, or change the mapping, between rounds."""
        return self._coordinator.options.node_sizes

    @node_sizes.setter
    def node_sizes(self, sizes: Mapping[Any, float] | None) -> None:
        self._change(node_sizes=sizes)

    @property
    def trusted_nodes(self) -> Iterable[Any]:
        """The option of that name, as a set. You may set it, or change it, between rounds."""
        return self._coordinator.options.trusted_nodes

    @trusted_nodes.setter
    def trusted_nodes(self, nodes: Iterable[Any]) -> None:
        self._change(trusted_nodes=nodes)

    @property
    def reports(self) -> Mapping[int, RoundReport]:
        """By round of the present run, what each node did. Only the last `max_reports` are kept."""
        return self._coordinator.journal.reports

    def write_report(self, folder: str | os.PathLike[str]) -> Path:
        """Write `report.html` and `nodes.csv` for the rounds in `reports`, in mid-run too.

        Parameters
        ----------
        folder
            Where to write the two files. It is made if need be.

        Returns
        -------
        Path
            The page, which needs no network.
        """
        journal = self._coordinator.journal
        return write_report(Path(folder), journal.reports, journal.moves())
