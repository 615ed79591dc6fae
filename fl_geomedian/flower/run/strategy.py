"""What all our strategies share."""

import inspect
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from fl_geomedian.aggregate.coordinator import Coordinator
from fl_geomedian.aggregate.options import NAMES
from fl_geomedian.aggregate.run_access import RunAccess, SavedRun
from fl_geomedian.checks.names import check_name
from fl_geomedian.flower.run import notices
from fl_geomedian.flower.run.overrides import watch_methods
from fl_geomedian.flower.run.session import Session


class MedianStrategy(RunAccess):
    """The base of `GeoMedian` and `Robust` in both APIs.

    It keeps all its state under one name, so as to leave a subclass the choice of its own.
    """

    _session_class: ClassVar[type[Session]]
    _geomedian: Session

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if hasattr(cls, "_session_class"):
            watch_methods(cls, cls._session_class.fedavg, cls._session_class.methods)

    @property
    def _coordinator(self) -> Coordinator:
        return self._geomedian.coordinator

    def _fixed_options(self) -> Mapping[str, Any]:
        return {**super()._fixed_options(), **self._geomedian.extra_options}

    def _attribute_holders(self) -> list[object]:
        """The objects on which an assignment to this strategy can land."""
        return [self]

    def _warn_of_own_attributes(self) -> None:
        """Warn if a user's class has set an attribute that looks as if it changed an option."""
        if not self._keeps_own_attributes():
            return
        for name, option in self._fixed_options().items():
            for holder in self._attribute_holders():
                value = inspect.getattr_static(holder, name, option)
                if isinstance(value, str | int | float) and value != option:
                    self._coordinator.journal.say(notices.OWN_ATTRIBUTE, topic=name, name=name)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, the round and all state between rounds to one file, atomically.

        Call it between rounds, such as from `evaluate_fn`, or after the run.
        """
        self._geomedian.position.save(Path(path))

    def load(self, path: str | os.PathLike[str]) -> SavedRun:
        """Take up a saved run. The next run goes on from it, and its `num_rounds` is the total.

        That run also sets the state of Python's `random`, from which Flower samples nodes.

        Returns
        -------
        SavedRun
            The saved model, and the last round that it has behind it.
        """
        return self._geomedian.load(Path(path))


def refuse_unknown(keywords: Mapping[str, Any]) -> None:
    """Raise `TypeError` for a keyword that is no option, with a hint at what was meant."""
    for name in keywords:
        try:
            check_name(name, NAMES, "option")
        except ValueError as error:
            raise TypeError(
                f"{error}. Under Robust, Flower's own arguments go to the inner strategy; "
                "those of flwr.server.strategy need fl_geomedian.flower.legacy"
            ) from None
