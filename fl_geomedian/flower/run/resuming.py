"""Save a strategy's run, and take it up again."""

import random
from pathlib import Path
from typing import Any

from fl_geomedian.aggregate.coordinator import FORMAT, KIND, Coordinator
from fl_geomedian.aggregate.run_access import SavedRun
from fl_geomedian.files.archive import read_archive, write_archive
from fl_geomedian.flower.round.optimiser import NO_OPTIMISER, ServerOptimiser
from fl_geomedian.flower.round.translation import EVALUATE, Translation


class Position:
    """How far Flower's loop has come, beyond what the coordinator knows.

    A loaded run resumes by passing over the rounds that it has behind it, with no messages. So it
    works under any loop that counts from one, and every round keeps its number.
    """

    def __init__(self, coordinator: Coordinator, optimiser: ServerOptimiser | None) -> None:
        self._coordinator, self._optimiser = coordinator, optimiser
        self._evaluated = True  # The evaluators of the last round have been sampled.
        self._sampling: Any = None  # This is a loaded state of `random`, until the run resumes.

    @property
    def resuming(self) -> bool:
        """Whether a run was loaded, and has not sent anything since."""
        return self._sampling is not None

    def is_past(self, stage: str, server_round: int) -> bool:
        """Whether a loaded run has this stage behind it."""
        last = self._coordinator.round
        pending = stage == EVALUATE and server_round == last and not self._evaluated
        return self.resuming and server_round <= last and not pending

    def reach(self, stage: str, server_round: int) -> None:
        """Note that a round has been trained, or that its evaluators have been sampled."""
        self._coordinator.round, self._evaluated = server_round, stage == EVALUATE

    def resume(self) -> None:
        """Go on with the loaded state of `random`, from which Flower samples nodes."""
        random.setstate(self._sampling)
        self._sampling = None

    def save(self, path: Path) -> None:
        """Write the run to one file."""
        state = self._coordinator.state() | {
            "evaluated": self._evaluated,
            "optimiser": self._optimiser.state() if self._optimiser else None,
            "sampling": self._sampling or random.getstate(),
        }
        write_archive(path, KIND, FORMAT, state)

    def load(self, path: Path, api: Translation) -> SavedRun:
        """Read a saved run. If that fails, nothing has changed."""
        state = read_archive(path, KIND, FORMAT)
        optimiser_before = self._optimiser.state() if self._optimiser else None
        try:
            saved = SavedRun(api.to_api(state["model"]), int(state["round"]))
            # A run that `Aggregator` saved has no sampling, evaluation or optimiser.
            version, words, spare = state.get("sampling") or random.getstate()
            sampling = version, tuple(words), spare
            random.Random().setstate(sampling)
            self._restore_optimiser(state.get("optimiser"))
            self._coordinator.restore(state)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            self._restore_optimiser(optimiser_before)
            raise ValueError(f"{path} cannot be resumed: {error}") from error
        self._evaluated, self._sampling = bool(state.get("evaluated", True)), sampling
        return saved

    def _restore_optimiser(self, state: dict[str, Any] | None) -> None:
        state = state or {"kind": NO_OPTIMISER, "moments": {}, "overflowed": False}
        if self._optimiser:
            self._optimiser.restore(state)
        elif state["kind"] != NO_OPTIMISER:
            raise ValueError(f"it was saved with {state['kind']!r}: load it under Robust")
