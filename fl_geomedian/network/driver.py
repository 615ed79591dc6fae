"""Run a replica on its own thread, with real connections, files and time."""

import logging
import queue
import secrets
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from fl_geomedian.checks.notices import Notice
from fl_geomedian.checks.types import Array
from fl_geomedian.network import notices
from fl_geomedian.network.config import PeerConfig
from fl_geomedian.network.protocol.ledger import Ledger
from fl_geomedian.network.protocol.ports import Ports
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.network.protocol.work import Work
from fl_geomedian.network.storage import Files
from fl_geomedian.network.transport.links import Connections
from fl_geomedian.peers.stepwise import Waiting

log = logging.getLogger("fl_geomedian")


def _log_notice(notice: Notice, **fields: Any) -> None:
    notice.log(log, **fields)


class _Keys:
    """The `Keys` of a real peer, which come from its config."""

    def __init__(self, config: PeerConfig) -> None:
        self._config = config

    def sign(self, text: bytes) -> str:
        return self._config.key.sign(text).hex()

    def verify(self, signer: int, text: bytes, signature: str) -> bool:
        return self._config.members[signer].certificate.signed(text, bytes.fromhex(signature))

    def random(self) -> str:
        return secrets.token_hex(16)


class Driver:
    """The event loop of one peer.

    If `folder` is None, no votes are stored, so the same `session` must never be used again.
    """

    def __init__(
        self,
        config: PeerConfig,
        timeout: float,
        session: str,
        folder: Path | None,
        warn: Callable[..., None] = _log_notice,
    ) -> None:
        self._config = config
        self._files = Files(folder, config)
        # Stored votes were signed under this text, so it must never change.
        scope = f"fl-geomedian 2 {config.network_id} {session}\n".encode()
        names = [member.name for member in config.members]
        self.ports = Ports(
            me=config.me,
            names=names,
            graph=config.graph,
            validators=config.validators,
            settings=config.settings,
            scope=scope,
            timeout=timeout,
            keys=_Keys(config),
            storage=self._files,
            send=self._send,
            warn=warn,
            debug=log.debug,
        )
        self.record = self._files.record
        self.links: Connections | None = None
        # The ledger is read now, so that a corrupt one is reported before the peer starts.
        self.ledger = self._read_ledger()

    def _read_ledger(self) -> Ledger:
        self._files.read()
        try:
            return Ledger(self.ports, *self._config.start)
        except (ValueError, TypeError, KeyError) as error:
            raise self._files.damaged() from error

    def start(self) -> None:
        """Lock the folder, start listening, and connect to the neighbours."""
        self._events: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
        self._answer: Future[Any] | None = None
        self._fault: BaseException | None = None
        with ExitStack() as stack:
            stack.enter_context(self._files.exclusively())
            self._files.clear_drafts()
            self.ledger = self._read_ledger()
            self._files.open_history(self.ledger.decision)
            self.replica = Replica(self.ports, self.ledger)
            self.links = Connections(self._config, self.ports.timeout, self._report, self._largest)
            self._claim = stack.pop_all()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def stop(self, *, at_once: bool) -> None:
        """Stop the peer. Unless `at_once`, first let the neighbours fetch the last result."""
        assert self.links is not None
        if not at_once and self.replica.work and not self._fault:
            with suppress(Exception):
                self.call(self.replica.work, self._linger)
        self._events.put(("stop",))
        self._thread.join(0.3 if at_once else None)
        self.links.close(0 if at_once else 1)
        self.links = None
        self._claim.close()

    def call(self, work: Work | None, begin: Callable[[Replica], Waiting[Any]]) -> Any:
        """Run a call on the replica's thread and return its result. An interrupt cancels it."""
        if self._fault:
            raise self._fault
        answer: Future[Any] = Future()
        self._events.put(("call", work, begin, answer))
        try:
            while True:
                with suppress(TimeoutError):
                    # The waits are short so that Ctrl-C interrupts them on every operating system.
                    answer.exception(0.2)
                    break
                if self._fault:
                    raise self._fault
        except BaseException:
            self._events.put(("call", work, None, None))
            raise
        return answer.result()

    def ask(self, question: Callable[[Replica], Any]) -> Any:
        """Run a function that never waits on the replica's thread, and return its result."""

        def answer(replica: Replica) -> Waiting[Any]:
            yield from ()  # The driver runs generators.
            return question(replica)

        return self.call(self.replica.work, answer)

    def _linger(self, replica: Replica) -> Waiting[None]:
        """Stay while a neighbour needs the last result, unless its transfer stalls."""
        begun = replica.now
        span = replica.work.span if replica.work else 0
        latest = begun + max(span, self.ports.timeout)
        while replica.is_needed():
            last_transfer = max([begun, *replica.moved.values()])
            if replica.now >= min(last_transfer + self.ports.timeout, latest):
                return
            yield

    def _report(self, *event: Any) -> None:
        self._events.put(event)

    def _largest(self) -> int:
        work = self.replica.work
        return work.largest if work else 0

    def _send(self, neighbour: int, kind: str, content: Any, payload: Array | None) -> None:
        if self.links:
            self.links.send(neighbour, kind, content, payload)

    def _run(self) -> None:
        try:
            while self._take_events():
                try:
                    self.replica.poll(time.monotonic())
                except Exception as end:
                    if self._answer is None:
                        raise
                    answer = self._answer
                    self._answer = None
                    if isinstance(end, StopIteration):
                        answer.set_result(end.value)
                    else:
                        answer.set_exception(end)
        except Exception as error:
            # A failure outside a call, such as a full disk, is raised by the next call.
            self._fault = error
            notices.PEER_STOPPED.log(log, error=error)

    def _take_events(self) -> bool:
        """Pass the queued events to the replica, after a short wait. Return False to stop."""
        with suppress(queue.Empty):
            for count in range(64):
                name, *arguments = self._events.get(
                    block=count == 0, timeout=min(self.ports.timeout / 16, 0.25)
                )
                self.replica.now = self.replica.gossip.now = time.monotonic()
                if name == "stop":
                    return False
                if name == "call":
                    work, begin, self._answer = arguments
                    self.replica.begin(work, begin(self.replica) if begin else None)
                    continue
                getattr(self.replica, name)(*arguments)
                if name == "received" and self.links:
                    self.links.taken(arguments[0])
        return True
