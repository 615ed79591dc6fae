"""The loop of `peer train`, which passes models between files, a trainer and the other peers."""

import math
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from glob import escape
from pathlib import Path
from typing import Any

import numpy as np

from fl_geomedian.checks.arrays import all_finite, widen
from fl_geomedian.checks.quoting import Note, listed, quoted
from fl_geomedian.checks.types import Array
from fl_geomedian.files import checkpoints
from fl_geomedian.files.atomic import remove_drafts
from fl_geomedian.files.own_input import write_in_own_form
from fl_geomedian.files.stored import Checkpoint, Extras, rounded
from fl_geomedian.model.layout import distance_between
from fl_geomedian.network import notices
from fl_geomedian.network.result import RoundFailed, RoundResult, TooFewFinite
from fl_geomedian.network.site import Site
from fl_geomedian.network.trained_keys import match_keys
from fl_geomedian.network.trainer import TrainerCommand, TrainerFailed

Model = dict[Any, Array]
_MOST_FAILURES = 3  # The run stops when this many rounds in a row have failed.


class Training:
    """One site's training run.

    Parameters
    ----------
    site, trainer
        The peer, and the program that trains a model file.
    source, key, first
        The first model's path, its key within a torch checkpoint, and the opened checkpoint.
    output, extras
        The path that receives each global model, and the metadata to write with it.
    """

    def __init__(
        self,
        site: Site,
        trainer: TrainerCommand,
        source: Path,
        key: str | None,
        first: Checkpoint,
        output: Path,
        extras: Extras,
    ) -> None:
        self._site = site
        self._trainer = trainer
        self._source = source
        self._key = key
        self._first = first
        self._output = output
        self._extras = extras
        self._report: Note = lambda text: None
        self._unsaved_keys: list[Any] = []
        self._suffix = "" if first.extras.shards else checkpoints.suffix_of(source) or ""
        with checkpoints.blaming(source):
            self._first_model = {name: stored.raw() for name, stored in first.arrays.items()}
        if any(np.isnan(widen(values)).any() for values in self._first_model.values()):
            raise ValueError(f"{source} holds NaN, so training cannot start from it")

    def run(self, last_round: int, report: Note) -> Iterator[RoundResult]:
        """Join the network, and yield each round's result once its model is in the output.

        `report` shows a line of progress to the operator.
        """
        self._report = report
        site = self._site
        output = self._output
        prefix = f".{output.name}.training-"
        # A run that was killed may have left temporary files.
        for leftover in output.parent.glob(f"{escape(prefix)}*"):
            shutil.rmtree(leftover, ignore_errors=True)
        remove_drafts(output.with_name(escape(output.name)))

        self._report("Waiting for the other sites.")
        with self._reporting_warnings():
            model = site.join(self._first_model)
        self._first_model.clear()
        self._write_output(model)
        self._report(f"Wrote the network's model of round {site.model_round} to {output}.")

        number = site.model_round + 1
        failures = 0
        was_trained = []
        while number <= last_round:
            trainer_failure = ""
            try:
                trained = self._train(prefix, model, number)
            except (TrainerFailed, ValueError) as error:
                trainer_failure = str(error)
                self._report(f"Round {number}: {error}. This site has no vote in this round.")
                site.wait_to_abstain(number)
                trained = self._abstention(model)
            else:
                self._report(f"Round {number}: trained. Aggregating with the other sites.")
            was_trained.append(not trainer_failure)
            try:
                result = self._advance(trained)
            except RoundFailed as error:
                cause = _cause(error, trainer_failure)
                failures += 1
                if failures == _MOST_FAILURES or site.open_round > last_round:
                    raise RoundFailed(cause) from error
                self._report(f"Round {number} gave no model: {cause}.")
                number = site.open_round
                continue
            if result.round == number:
                site.record_step(number, _step_length(model, result.model))
            model = result.model
            number = result.round + 1
            failures = 0
            self._write_output(model)
            yield result
        if not was_trained:
            self._report(
                f"Nothing is left to train: --rounds {last_round} counts from the first round."
            )
        elif not all(was_trained):
            self._report(f"Warning: {notices.ABSTAINED.message(count=was_trained.count(False))}")

    def _advance(self, model: Model) -> RoundResult:
        """Submit a model. If the round fails but is still open, try once more."""
        number = self._site.open_round
        with self._reporting_warnings():
            try:
                return self._site.advance(model)
            except RoundFailed as error:
                if self._site.open_round > number:
                    raise
                self._report(f"Round {number} is tried again: {error}.")
            return self._site.advance(model)

    @contextmanager
    def _reporting_warnings(self) -> Iterator[None]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
        for warning in caught:
            self._report(f"Warning: {warning.message}")

    def _train(self, prefix: str, model: Model, number: int) -> Model:
        """Run the trainer in a temporary folder with this prefix, and return its model."""

        def reason_to_stop() -> str:
            if self._site.open_round > number or self._site.is_overdue():
                return "the other sites could wait no longer. If it is only slow, raise --deadline"
            return ""

        with tempfile.TemporaryDirectory(prefix=prefix, dir=self._output.parent.resolve()) as name:
            folder = Path(name)
            given = folder / f"model{self._suffix}"
            trained = folder / f"trained{self._suffix}"
            write_in_own_form(given, self._checkpoint(model, self._first.extras), self._source)
            self._report(f"Round {number}: training.")
            values = {"model": given, "trained": trained, "round": number}
            self._trainer.run(values, reason_to_stop, folder)
            return self._read(trained, model)

    def _read(self, path: Path, global_model: Model) -> Model:
        """Check the trainer's model, and return it in the first model's dtypes."""
        if not path.exists():
            raise TrainerFailed("the trainer wrote nothing to the path that it got as {trained}")
        checkpoint = checkpoints.open_checkpoint(path, self._key, may_be_bare=True)
        with checkpoints.blaming(path):
            checkpoint.unpack()
        sources = match_keys(self._first.arrays, checkpoint.arrays)
        unsaved = [key for key in self._first.arrays if key not in sources]
        if unsaved and unsaved != self._unsaved_keys:
            self._report(f"Note: {notices.KEYS_NOT_SAVED.message(keys=listed(unsaved))}")
        self._unsaved_keys = unsaved
        model = {}
        for key, first in self._first.arrays.items():
            if key not in sources:
                model[key] = global_model[key]
                continue
            name = "its array" if key is None else quoted(key)
            trained = checkpoint.arrays[sources[key]]
            same_kind = (trained.is_complex, trained.is_float) == (first.is_complex, first.is_float)
            if trained.shape != first.shape or not same_kind:
                raise TrainerFailed(
                    f"the trained model has {name} with shape {trained.shape} and dtype "
                    f"{trained.dtype}, where the first has {first.shape} and {first.dtype}"
                )
            with checkpoints.blaming(path):
                values = widen(trained.raw())
            if not all_finite(values):
                is_mask = not all_finite(global_model[key])
                if not is_mask or np.isnan(values).any():
                    raise TrainerFailed(f"the trained model holds NaN or infinity in {name}")
            model[key] = rounded(values, first.dtype)
        return model

    def _abstention(self, model: Model) -> Model:
        """Return an update of NaN. It is excluded, but the site signs and no one waits for it."""
        update = {}
        for key, first in self._first.arrays.items():
            values = np.full(model[key].shape, np.nan, np.float32) if first.is_float else model[key]
            update[key] = rounded(values, first.dtype)
        return update

    def _write_output(self, model: Model) -> None:
        checkpoints.write_checkpoint(self._output, self._checkpoint(model, self._extras))

    def _checkpoint(self, model: Model, extras: Extras) -> Checkpoint:
        arrays = {key: like.holding(model[key]) for key, like in self._first.arrays.items()}
        return Checkpoint(arrays, extras)


@np.errstate(all="ignore")
def _step_length(before: Model, after: Model) -> float:
    """Return the distance between two models. It widens bfloat16 one array at a time."""
    floats = (key for key, values in before.items() if values.dtype.kind not in "biu")
    lengths = (distance_between({k: widen(before[k])}, {k: widen(after[k])}) for k in floats)
    return math.hypot(*lengths)


def _cause(error: RoundFailed, trainer_failure: str) -> str:
    """Explain a failed round. A site submits an update that is not finite only to abstain."""
    if not isinstance(error, TooFewFinite):
        return f"{error}. At this site, {trainer_failure}" if trainer_failure else str(error)
    if trainer_failure:
        return f"too many sites' trainers failed. At this site, {trainer_failure}"
    return "too many other sites' trainers failed, and their logs say why"
