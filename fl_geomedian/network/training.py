"""The loop of `peer train`, which passes models between files, a trainer and the other peers."""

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
from fl_geomedian.files.stored import Checkpoint, Extras, rounded
from fl_geomedian.merge.majority import common_extras
from fl_geomedian.network import notices
from fl_geomedian.network.peer import Site
from fl_geomedian.network.result import RoundFailed, RoundResult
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
    report
        A function that shows a line of progress to the operator.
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
        report: Note,
    ) -> None:
        self._site = site
        self._trainer = trainer
        self._key = key
        self._first = first
        self._output = output
        self._extras = extras
        self._report = report
        self._suffix = "" if first.extras.shards else checkpoints.suffix_of(source) or ""
        with checkpoints.blaming(source):
            self._first_model = {name: stored.raw() for name, stored in first.arrays.items()}
        if any(np.isnan(widen(values)).any() for values in self._first_model.values()):
            raise ValueError(f"{source} holds NaN, so training cannot start from it")

    def run(self, last_round: int) -> Iterator[RoundResult]:
        """Join the network, and yield each round's result once its model is in the output."""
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
        self._write(output, model, self._extras)
        self._report(f"Wrote the network's model of round {site.model_round} to {output}.")

        number = site.model_round + 1
        failures = 0
        was_trained = []
        while number <= last_round:
            with tempfile.TemporaryDirectory(prefix=prefix, dir=output.parent.resolve()) as folder:
                trained = self._train(Path(folder), model, number)
            was_trained.append(trained is not None)
            try:
                result = self._advance(trained or self._abstention(model))
            except RoundFailed as error:
                failures += 1
                if failures == _MOST_FAILURES or site.open_round > last_round:
                    raise
                self._report(f"Round {number} gave no model: {error}.")
                number = site.open_round
                continue
            model = result.model
            number = result.round + 1
            failures = 0
            self._write(output, model, self._extras)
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

    def _train(self, folder: Path, model: Model, number: int) -> Model | None:
        """Run the trainer. Return its model, or None if it failed."""

        def reason_to_stop() -> str:
            if self._site.open_round > number or self._site.is_overdue():
                return "the other sites could wait no longer. If it is only slow, raise --deadline"
            return ""

        given = folder / f"model{self._suffix}"
        trained = folder / f"trained{self._suffix}"
        self._write(given, model, common_extras([self._first], given, lambda _: None))
        self._report(f"Round {number}: training.")
        try:
            self._trainer.run({"model": given, "trained": trained, "round": number}, reason_to_stop)
            return self._read(trained, model)
        except (TrainerFailed, ValueError) as error:
            self._report(f"Round {number}: {error}. This site has no vote in this round.")
            return None

    def _read(self, path: Path, global_model: Model) -> Model:
        """Check the trainer's model, and return it in the first model's dtypes."""
        if not path.exists():
            raise TrainerFailed("the trainer wrote nothing to the path that it got as {trained}")
        arrays = checkpoints.open_checkpoint(path, self._key, may_be_bare=True).arrays
        differing = sorted(arrays.keys() ^ self._first.arrays.keys(), key=str)
        if differing:
            raise TrainerFailed(
                f"the trained model and the first differ in the keys {listed(differing)}"
            )
        model = {}
        for key, first in self._first.arrays.items():
            name = "its array" if key is None else quoted(key)
            trained = arrays[key]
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

    def _write(self, path: Path, model: Model, extras: Extras) -> None:
        arrays = {key: like.holding(model[key]) for key, like in self._first.arrays.items()}
        checkpoints.write_checkpoint(path, Checkpoint(arrays, extras))
