"""What one call brings to a round: its update and terms, and so the sizes that it accepts."""

from typing import Any

from fl_geomedian.checks.types import Array
from fl_geomedian.network.arithmetic import Arithmetic
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.blobs import digest_of_blob
from fl_geomedian.network.protocol.matching import terms_of
from fl_geomedian.network.protocol.ports import Ports
from fl_geomedian.network.terms import Terms
from fl_geomedian.peers.certificate import margin


class Work:
    """An update in a round of some `kind`, for a call that may last `span` seconds.

    With `awaits_absent`, a peer that cannot be reached is taken to be still at its job.
    """

    def __init__(
        self,
        point: Any,
        kind: str,
        terms: Terms,
        ports: Ports,
        span: float,
        awaits_absent: bool = False,
    ) -> None:
        self.kind, self.settings, self.span, self.awaits_absent = kind, terms, span, awaits_absent
        weights, first, keeps_model = ports.validators.weights, kind == m.FIRST, kind != m.MEDIAN
        self.arithmetic = own = Arithmetic(point, terms, weights, first, keeps_model)
        self.update, self.digest = own.update, digest_of_blob(own.sent)
        self.layout = m.digest_of(self.update.layout)
        self._formats = {m.digest_of(one.layout): one for one in (own.format_2, self.update)}
        self.by_pds = terms.method == "pds" and not first and self.update.length > 0
        self._shared = terms, ports.settings, m.digest_of(own.compact.layout)

    def terms(self, last: m.Value | None) -> str:
        """All that must match for an update to count in the round after `last`."""
        kind = self.kind
        if kind == m.FIRST and last is not None and last.kind != m.MEDIAN:
            kind = m.MODEL  # what follows, and what this peer passes on while it trains
        return terms_of(*self._shared, kind, last)

    def submission(
        self, last: m.Value | None, whole: bool, start: Array | None
    ) -> tuple[m.Submission, Array]:
        """This peer's submission but for its digest, and the blob that is relayed."""
        own = self.arithmetic
        if whole:
            return m.Submission(self.terms(last), "", True), own.sent
        facts = own.describe(start)
        return m.Submission(self.terms(last), "", False, *facts), own.own[
            self.update.measured_size :
        ]

    def blob_of(self, submission: m.Submission) -> m.BlobId | None:
        """What a submission relays, or None if this peer takes no such submission."""
        if not submission.whole:
            return m.BlobId(submission.blob, self.update.size - self.update.measured_size)
        relays = self.settings.method == "relay" or self.settings.fallback or not self.by_pds
        return m.BlobId(submission.blob, len(self.arithmetic.sent)) if relays else None

    def fits(self, value: m.Value) -> bool:
        """Whether a value is of this update's keys, shapes and dtypes."""
        return value.layout in self._formats

    def blobs_of(self, value: m.Value | None) -> list[m.BlobId]:
        """A value's result and memory, if it has them and `fits`."""
        if value is None or not self.fits(value):
            return []
        sizes = self._formats[value.layout].size, self.arithmetic.memory_size
        names = map(m.BlobId, (value.result, value.memory), sizes)
        return [name for name in names if name.digest]

    def widened(self, value: m.Value, result: Array) -> Array:
        """A value's result in the present format."""
        stored = self._formats[value.layout]
        return result if stored is self.update else self.update.join(stored.arrays(result))

    def margin(self, whole: bool) -> float:
        """How many times the liars' weight the other voters must hold."""
        return 1.0 if whole else margin(self.update.length)

    @property
    def largest(self) -> int:
        """The most bytes that may follow a message."""
        memory = self.arithmetic.memory_size if self.settings.spectral_filter else 0
        return max(self.update.size, memory, self.arithmetic.step_size if self.by_pds else 0)
