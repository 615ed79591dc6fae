"""Merge checkpoints: their arrays through the engine, and their configs by majority."""

import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fl_geomedian.aggregate.result import MedianResult
from fl_geomedian.checks.quoting import Note, listed
from fl_geomedian.defences.settings import Settings
from fl_geomedian.files import checkpoints
from fl_geomedian.files.configs import as_companion, common_fields
from fl_geomedian.files.jobs import Job, Run
from fl_geomedian.files.stored import Arrays, Checkpoint, Extras
from fl_geomedian.lora import peft_config
from fl_geomedian.merge import adapter_files
from fl_geomedian.merge.majority import common_extras
from fl_geomedian.merge.streamed import merge_arrays

_PROGRESS_INTERVAL = 5.0  # Two lines of progress are at least this many seconds apart.


@dataclass
class Merge:
    """A merge of one checkpoint for each client into an output."""

    clients: list[Checkpoint]
    usual: Arrays  # These arrays have the keys, shapes and dtypes of most inputs.
    output: Path | None  # This is None unless a checkpoint is to be written.
    run: Run
    note: Note

    def median(
        self, settings: Settings, origin: Checkpoint | None, rank: int | None
    ) -> tuple[MedianResult, Checkpoint]:
        """Solve for the coefficients. The result's arrays are computed only when they are read."""
        for client in self.clients:
            for text in client.notes:
                self.note(text)
        lora, clients = None, self.clients
        if settings.lora:
            files = [*clients, origin] if origin else clients
            lora = adapter_files.FileLoraCodec(files, self.usual, rank, settings.per_layer)
        extras = self._extras([_without_config(client) for client in clients] if lora else clients)
        models, start = [client.arrays for client in clients], origin.arrays if origin else None
        result, masks = merge_arrays(models, self.usual, settings, start, self.run, lora)
        if masks:
            self.note(masks_note(masks))
        if lora:
            self._add_config(extras, lora.written_layers())
        else:
            adapter_files.warn_of_factors(clients, result.median, self.note)
        return result, Checkpoint(result.median, extras)

    def _extras(self, clients: list[Checkpoint]) -> Extras:
        if not self.output:
            return Extras()
        extras = common_extras(clients, self.output, self.note)
        checkpoints.check_output(self.output, Checkpoint(self.usual, extras))
        return extras

    def _output_holds_config(self, extras: Extras) -> bool:
        model = Checkpoint(self.usual, extras)
        return bool(self.output and "companions" in checkpoints.kept_extras(self.output, model))

    def _add_config(self, extras: Extras, layers: adapter_files.Layers) -> None:
        configs = [peft_config.config_of(client) for client in self.clients]
        tables = [peft_config.without_ranks(config) for config in configs if config is not None]
        if tables and len(tables) < len(configs):
            lacking = f"{len(configs) - len(tables)} of {len(configs)} inputs"
            self.note(f"{lacking} have no {peft_config.NAME}, so their scale is taken to be 1")
        fields = peft_config.rank_fields(layers)
        if 2 * len(tables) > len(configs) and self._output_holds_config(extras):
            kept, lost = common_fields(tables, len(configs))
            extras.companions[peft_config.NAME] = as_companion(kept | fields)
            if lost:
                self.note(f"{peft_config.NAME} omits {listed(lost)}: most inputs differ")
        elif tables and self.output:
            self.note(
                f"{self.output} gets no {peft_config.NAME}, without which peft cannot load it. "
                f"Its factors are meant for r={fields['r']} and lora_alpha={fields['lora_alpha']}"
            )


def with_progress(run: Run, usual: Arrays) -> Run:
    """Wrap a `Run` so that it prints the progress of a long merge, over both passes."""
    work = 2 * sum(array.size for array in usual.values())
    done, last_printed = 0, time.monotonic()

    def reporting(jobs: Sequence[Job]) -> Iterator[Any]:
        nonlocal done, last_printed
        for job, result in zip(jobs, run(jobs), strict=True):
            done += job.size
            if time.monotonic() - last_printed > _PROGRESS_INTERVAL:
                last_printed = time.monotonic()
                print(f"Merging: {min(done / work, 1):.0%}", file=sys.stderr, flush=True)
            yield result

    return reporting


def _without_config(model: Checkpoint) -> Checkpoint:
    companions = {k: v for k, v in model.extras.companions.items() if k != peft_config.NAME}
    return replace(model, extras=replace(model.extras, companions=companions))


def masks_note(keys: list[Any]) -> str:
    """Say which arrays were treated as masks."""
    where = "the array" if keys == [None] else listed(keys)
    return f"most hold infinity in {where}: taken value by value, outside the distance"
