"""A call's input to a round: its update and its terms, which determine the sizes it accepts."""

from collections.abc import Collection
from typing import Any

from fl_geomedian.aggregate.round_report import RoundReport
from fl_geomedian.checks.types import Array
from fl_geomedian.model.schema import Schema
from fl_geomedian.network.arithmetic import Arithmetic
from fl_geomedian.network.older_layouts import converted
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.blobs import digest_of_blob
from fl_geomedian.network.protocol.matching import terms_of
from fl_geomedian.network.protocol.ports import Ports
from fl_geomedian.network.terms import Terms
from fl_geomedian.network.update import Update
from fl_geomedian.peers.certificate import margin


class Work:
    """An update for a round of the given `kind`, in a call that may last `span` seconds.

    With `awaits_absent`, an unreachable peer is assumed to be still preparing its update. All peers
    must pass the same `schema`. `first_masks` is only needed to read `older_layouts`.
    """

    def __init__(
        self,
        point: Any,
        kind: str,
        terms: Terms,
        ports: Ports,
        span: float,
        awaits_absent: bool = False,
        schema: Schema | None = None,
        first_masks: Collection[str] = (),
    ) -> None:
        self.kind = kind
        self.settings = terms
        self.span = span
        self.awaits_absent = awaits_absent
        first = kind == m.FIRST
        keeps_model = kind != m.MEDIAN
        self.update = Update(point, schema)
        arithmetic = Arithmetic(
            self.update, terms, ports.validators, first, keeps_model, first_masks
        )
        self.arithmetic = arithmetic
        # These are the reports of the values that this call has checked, by their names.
        self.reports: dict[str, RoundReport] = {}
        self.digest = digest_of_blob(arithmetic.sent)
        self.layout = m.digest_of(self.update.layout)
        self._formats = {m.digest_of(one.layout): one for one in arithmetic.layouts}
        self.by_pds = terms.method == "pds" and not first and self.update.length > 0
        # Other calls take their roles from the last result, which is among the terms already.
        masks = [] if keeps_model else sorted(self.update.schema.masks)
        self._shared = terms, ports.settings, m.digest_of([*arithmetic.compact.layout, *masks])

    def terms(self, last: m.Value | None) -> str:
        """Return the digests that must match for an update to count in the round after `last`."""
        kind = self.kind
        if kind == m.FIRST and last is not None and last.kind != m.MEDIAN:
            # The network has a model now, so this peer forwards the next round's updates while it
            # trains.
            kind = m.MODEL
        return terms_of(*self._shared, kind, last)

    def submission(
        self, last: m.Value | None, whole: bool, start: Array | None
    ) -> tuple[m.Submission, Array]:
        """Return this peer's submission, still without its digest, and the blob to relay."""
        if whole:
            return m.Submission(self.terms(last), "", True), self.arithmetic.sent
        summary = self.arithmetic.describe(start)
        coordinate_wise = self.update.coordinatewise_part(self.arithmetic.own)
        return m.Submission(self.terms(last), "", False, *summary), coordinate_wise

    def blob_of(self, submission: m.Submission) -> m.BlobId | None:
        """Return the id of a submission's blob, or None if this peer does not accept its kind."""
        if not submission.whole:
            return m.BlobId(submission.blob, self.update.coordinatewise_size)
        relays = self.settings.method == "relay" or self.settings.fallback or not self.by_pds
        return m.BlobId(submission.blob, len(self.arithmetic.sent)) if relays else None

    def fits(self, value: m.Value) -> bool:
        """Return whether a value has the same keys, shapes and dtypes as this update."""
        return value.layout in self._formats

    def blobs_of(self, value: m.Value | None) -> list[m.BlobId]:
        """Return the ids of a value's result and filter memory, if it has them and `fits`."""
        if value is None or not self.fits(value):
            return []
        stored = self._formats[value.layout]
        sizes = stored.size, self.arithmetic.memory.size(stored)
        names = map(m.BlobId, (value.result, value.memory), sizes)
        return [name for name in names if name.digest]

    def widened(self, value: m.Value, result: Array) -> Array:
        """Convert a value's result to the current format, in case an older release stored it."""
        stored = self._formats[value.layout]
        return result if stored is self.update else converted(result, stored, self.update)

    def packed_like(self, value: m.Value) -> Array:
        """Return this peer's update in the layout of a value that `fits`."""
        return self._formats[value.layout].pack()

    def margin(self, whole: bool) -> float:
        """Return the factor by which the honest voters must outweigh the Byzantine ones."""
        return 1.0 if whole else margin(self.update.length)

    @property
    def largest(self) -> int:
        """The largest number of raw bytes that may follow a message."""
        memory = self.arithmetic.memory.size(self.update)
        return max(self.update.size, memory, self.arithmetic.step_size if self.by_pds else 0)
