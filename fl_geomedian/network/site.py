"""The peer that the commands run, which waits for its trainer and for late sites."""

import time
from pathlib import Path
from typing import Any

from fl_geomedian.network import abstention
from fl_geomedian.network.history import entries
from fl_geomedian.network.peer import Peer
from fl_geomedian.network.protocol.messages import UPDATE
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.peers.stepwise import Waiting


class Site(Peer):
    """The command's peer. If it is given a deadline, it also waits for sites that start late."""

    def __init__(self, config: Path, **options: Any) -> None:
        super().__init__(config, **options)
        self._awaits_absent = options.get("deadline") is not None

    @property
    def open_round(self) -> int:
        """The first round that is still undecided, as far as this peer knows."""
        return self._driver.ledger.round

    @property
    def model_round(self) -> int:
        """The round of the last model that was returned."""
        return self._model_round

    def record_step(self, number: int, length: float) -> None:
        """Add to the history how far the model moved in a round."""
        self._driver.record(entries.STEP, number, {"length": length})

    def wait_to_abstain(self, number: int) -> None:
        """Wait until this site's empty update would not cut the others' training short."""
        begun = time.monotonic()
        self._driver.ask(lambda replica: abstention.announce(replica, number))
        while not self._driver.ask(
            lambda replica: abstention.is_due(replica, number, time.monotonic() - begun)
        ):
            time.sleep(0.2)

    def is_overdue(self) -> bool:
        """Return whether other sites have waited half of the deadline for this one's update."""

        def check(replica: Replica) -> Waiting[bool]:
            yield from ()  # The driver runs generators, although this one never waits.
            messages = replica.gossip.on(UPDATE).values()
            arrivals = sorted(replica.gossip.arrival(one) for one in messages if one.body.terms)
            # The earliest updates may be from Byzantine peers, which must not start the clock.
            arrivals = arrivals[replica.ports.validators.tolerate :]
            return bool(arrivals) and replica.now > arrivals[0] + self._deadline / 2

        return bool(self._driver.call(self._driver.replica.work, check))
