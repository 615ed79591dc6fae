"""`peer train`: round after round, from a file to a trainer, to the peers and back to a file."""

import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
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
from fl_geomedian.network.masks import Masked
from fl_geomedian.network.peer import Site
from fl_geomedian.network.result import RoundFailed, RoundResult
from fl_geomedian.network.trainer import TrainerCommand, TrainerFailed

Model = dict[Any, Array]
_TRIES = 3  # calls in a row that may fail


class Training:
    """`own` is the first model, as read from `source`. `extras` are those of the output."""

    def __init__(
        self,
        site: Site,
        trainer: TrainerCommand,
        source: Path,
        key: str | None,
        own: Checkpoint,
        output: Path,
        extras: Extras,
        say: Note,
    ) -> None:
        self._site, self._trainer, self._own, self._say = site, trainer, own, say
        self._output, self._extras, self._key = output, extras, key
        self._ending = "" if own.extras.shards else checkpoints.suffix_of(source) or ""
        with checkpoints.blaming(source):
            self._first = {name: stored.raw() for name, stored in own.arrays.items()}
        self._masked = Masked.like(self._first)
        if any(np.isnan(widen(values)).any() for values in self._first.values()):
            raise ValueError(f"{source} holds NaN, so training cannot start from it")

    def run(self, last_round: int) -> Iterator[RoundResult]:
        """Join, and yield each round's result once its model is in the output."""
        site, output, failures, votes = self._site, self._output, 0, []
        prefix = f".{output.name}.training-"
        for left in output.parent.glob(f"{escape(prefix)}*"):  # by a run that was killed
            shutil.rmtree(left, ignore_errors=True)
        remove_drafts(output.with_name(escape(output.name)))
        self._say("Waiting for the other sites.")
        model = self._masked.model(self._told(site.join, self._masked.point(self._first)))
        self._first.clear()
        self._write(output, model, self._extras)
        number = site.model_round + 1
        self._say(f"Wrote the network's model of round {site.model_round} to {output}.")
        while number <= last_round:
            with tempfile.TemporaryDirectory(prefix=prefix, dir=output.parent.resolve()) as folder:
                trained = self._train(Path(folder), model, number)
            votes.append(trained is not None)
            try:
                result = self._advance(trained or self._no_vote(model))
            except RoundFailed as error:
                if (failures := failures + 1) == _TRIES or site.open_round > last_round:
                    raise
                self._say(f"Round {number} gave no model: {error}.")
                number = site.open_round
                continue
            model, number, failures = self._masked.model(result.model), result.round + 1, 0
            self._write(output, model, self._extras)
            yield result
        if not votes:
            self._say(
                f"Nothing is left to train: --rounds {last_round} counts from the first round."
            )
        elif not all(votes):
            self._say(f"Warning: this site had no vote in {votes.count(False)} of its rounds.")

    def _advance(self, model: Model) -> RoundResult:
        """A round that is still open is tried again with the same update."""
        number, point = self._site.open_round, self._masked.point(model)
        try:
            return self._told(self._site.advance, point)  # type: ignore[no-any-return]
        except RoundFailed as error:
            if self._site.open_round > number:
                raise
            self._say(f"Round {number} is tried again: {error}.")
        return self._told(self._site.advance, point)  # type: ignore[no-any-return]

    def _told(self, call: Callable[[Any], Any], point: Any) -> Any:
        with warnings.catch_warnings(record=True, action="always") as warned:
            result = call(point)
        for warning in warned:
            self._say(f"Warning: {warning.message}")
        return result

    def _train(self, folder: Path, model: Model, number: int) -> Model | None:
        def why_stop() -> str:
            if self._site.open_round > number or self._site.is_overdue():
                return "the other sites could wait no longer. If it is only slow, raise --deadline"
            return ""

        given, trained = (folder / f"{name}{self._ending}" for name in ("model", "trained"))
        self._write(given, model, common_extras([self._own], given, lambda _: None))
        self._say(f"Round {number}: training.")
        try:
            self._trainer.run({"model": given, "trained": trained, "round": number}, why_stop)
            return self._read(trained)
        except (TrainerFailed, ValueError) as error:
            self._say(f"Round {number}: {error}. This site has no vote in this round.")
            return None

    def _read(self, path: Path) -> Model:
        """The trainer's model, in the first model's dtypes."""
        if not path.exists():
            raise TrainerFailed("the trainer wrote nothing to the path that it got as {trained}")
        found = checkpoints.open_checkpoint(path, self._key, may_be_bare=True).arrays
        if odd := sorted(found.keys() ^ self._own.arrays.keys(), key=str):
            raise TrainerFailed(f"the trained model and the first differ in the keys {listed(odd)}")
        model = {}
        for key, like in self._own.arrays.items():
            name, own = "its array" if key is None else quoted(key), found[key]
            if (own.shape, own.is_complex, own.is_float) != (
                like.shape,
                like.is_complex,
                like.is_float,
            ):
                raise TrainerFailed(
                    f"the trained model has {name} with shape {own.shape} and dtype {own.dtype}, "
                    f"where the first has {like.shape} and {like.dtype}"
                )
            with checkpoints.blaming(path):
                values = widen(own.raw())
            if np.isnan(values).any() if key in self._masked.masks else not all_finite(values):
                raise TrainerFailed(f"the trained model holds NaN or infinity in {name}")
            model[key] = rounded(values, like.dtype)
        return model

    def _no_vote(self, model: Model) -> Model:
        """An update that is not finite. The site then still signs, and no one waits for it."""
        blank = {}
        for key, like in self._own.arrays.items():
            spoilt = like.is_float and key not in self._masked.masks
            values = np.full(model[key].shape, np.nan, np.float32) if spoilt else model[key]
            blank[key] = rounded(values, like.dtype)
        return blank

    def _write(self, path: Path, model: Model, extras: Extras) -> None:
        arrays = {key: like.holding(model[key]) for key, like in self._own.arrays.items()}
        checkpoints.write_checkpoint(path, Checkpoint(arrays, extras))
