"""The peers' protocol on a simulated network, whose every delay and fault follows from a seed."""

import hashlib
import heapq
import itertools
import json
import math
import random
import traceback
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from fl_geomedian.network import RoundFailed
from fl_geomedian.network.protocol import calls
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.ledger import Ledger
from fl_geomedian.network.protocol.parsing import Parser, longest_message
from fl_geomedian.network.protocol.ports import Ports
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.network.protocol.validators import ValidatorSet
from fl_geomedian.network.protocol.work import Work
from fl_geomedian.network.terms import Terms
from fl_geomedian.network.transport.frames import CHUNK

TIMEOUT = 10.0
# The models here are tiny, so on a link each byte of a blob stands for this many.
SCALE = 100_000
_parser = cache(Parser)


def signature(signer, text):
    return hashlib.sha256(b"%d " % signer + text).hexdigest()[:16]


def signed(world, signed_message):
    return signed_message._replace(
        signature=signature(signed_message.signer, world.scope + signed_message.text)
    )


def _say_on_record(broadcast, record, *words):
    record.append(broadcast(*words))
    return record[-1]


def _floats(blob):
    return blob[: len(blob) // 4 * 4].view("<f4")


class Keys:
    def __init__(self, me, rng):
        self.sign, self.random = partial(signature, me), lambda: f"{rng.getrandbits(64):x}"

    def verify(self, signer, text, mark):
        return mark == signature(signer, text)


class Crash(BaseException):
    """Ends a process in the middle of whatever it does."""


class Disk:
    def __init__(self, step):
        self.ledger, self.blobs, self.step, self.certificates = "null", {}, step, set()
        self.blob = self.blobs.get

    def read(self):
        return json.loads(self.ledger)

    def write(self, ledger):
        self.step()
        self.ledger = json.dumps(ledger)
        self.certificates |= {(m.PREVOTE, ledger["lock"]), (m.PRECOMMIT, ledger["decision"])}

    def keep(self, digest, blob):
        self.step()
        self.blobs[digest] = blob

    def prune(self, digests):
        for digest in self.blobs.keys() - set(digests):
            del self.blobs[digest]


@dataclass
class Outcome:
    round: int
    value: m.Value
    result: object
    seconds: float
    counted: bool
    exchanges: int


@dataclass(eq=False)
class Process:
    """One running copy of a peer. `owner` is a generator function that makes its calls.

    It yields a number to pause, or a kind of round and a point, which gets an `Outcome` or the
    error. `alter` may change or drop each message that leaves, and `bend` each call's work.
    `corrupt` gets each new replica, and `receive` each message that arrives.
    """

    me: int
    owner: object
    alter: object = None
    bend: object = None
    corrupt: object = None
    receive: object = None
    faulty: bool = False
    speed: float = 1.0  # of what it sends, as a multiple of the bandwidth
    fuse: float = float("inf")  # writes and sends until it crashes
    downtime: float = float("inf")
    replica: Replica | None = None
    done: bool = False
    log: list = field(default_factory=list)
    outcomes: list = field(default_factory=list)
    errors: list = field(default_factory=list)
    crashes: list = field(default_factory=list)
    votes_log: list = field(default_factory=list)
    signed_message: list = field(
        default_factory=list
    )  # all that it has signed, in order, across restarts
    most_blobs: int = 0


class Simulation:
    """A link is a queue each way. `delay` gives seconds for a sender, receiver and kind."""

    def __init__(self, graph, tolerate, *, seed=0, validators=None, deadline=20 * TIMEOUT, **terms):
        self.graph, self.rng, self.now = graph, random.Random(seed), 0.0
        self.validators = validators or ValidatorSet((1.0,) * len(graph), tolerate)
        self.terms, self.deadline = Terms(**{"method": "relay", **terms}), deadline
        self.delay = lambda sender, receiver, kind: 0.05
        self.bandwidth = math.inf  # of a link, in bytes of a blob per second
        self.blob_bytes, self._cut = 0, {}
        self.longest = CHUNK + longest_message(len(graph))
        self.scope = b"network %d" % seed
        self.lag = 0.0  # from an event until its peer acts
        self.may_link = lambda one, other: True
        self.processes, self._events, self._order = [], [], itertools.count()
        self._links, self._parser = {}, _parser(len(graph))

    def add(self, me, owner, start=0.0, **traits):
        process = Process(me, owner, **traits)
        process.world = self
        process.disk, process.due = Disk(partial(self._burn, process)), False
        self.processes.append(process)
        self.at(start, self.start, process)
        return process

    def at(self, time, act, *arguments):
        heapq.heappush(self._events, (max(time, self.now), next(self._order), act, arguments))

    def run(self, until, awaited=None):
        """Until the `awaited` owners, by default all, have made their last call."""
        awaited = self.processes if awaited is None else awaited
        while self._events and self.now < until and not all(p.done for p in awaited):
            self.now, _, act, arguments = heapq.heappop(self._events)
            act(*arguments)

    def stop(self):
        for process in self.processes:  # calls that are still open end when they are collected
            process.fuse, process.alter = math.inf, None

    @staticmethod
    def views_of(work):
        """A function that gives the arrays in a blob."""
        layouts = {one.size: one for one in (work.update, work.arithmetic.compact)}
        return lambda blob: (
            layouts[len(blob)].arrays(blob) if len(blob) in layouts else [_floats(blob)]
        )

    def start(self, process):
        me, names = process.me, [f"peer-{k}" for k in range(len(self.graph))]
        shared = names, self.graph, self.validators, "", self.scope, TIMEOUT
        outside = Keys(me, self.rng), process.disk, partial(self._send, process)

        def warn(notice, **fields):
            process.log.append(notice.message(**fields))

        ports = Ports(me, *shared, *outside, warn, process.votes_log.append)
        process.replica = replica = Replica(ports, Ledger(ports))
        replica.gossip.broadcast = partial(
            _say_on_record, replica.gossip.broadcast, process.signed_message
        )
        if process.corrupt:
            process.corrupt(process, replica)
        process.script, process.model, process.done = process.owner(process), None, False
        self.at(self.now, self._resume, process, replica, None)
        self.at(self.now, self._tick, process, replica)
        self.relink()

    def kill(self, process):
        process.fuse = -1
        with suppress(Crash):  # or its call would write to the disk whenever it is collected
            process.replica.begin(None, None)
        process.replica, process.fuse = None, float("inf")
        self.relink()
        if process.downtime < float("inf"):
            self.at(self.now + process.downtime, self.start, process)

    def relink(self):
        """Make and break links, as `may_link` now says. What a broken one held is lost."""
        for (sender, receiver), link in list(self._links.items()):
            alive = link["ends"] == (sender.replica, receiver.replica)
            if not (alive and self._is_open(sender, receiver)):
                del self._links[sender, receiver]
                self._event(receiver, link["ends"][1], "linked", sender.me, False)
        running = [process for process in self.processes if process.replica]
        for sender, receiver in itertools.permutations(running, 2):
            adjacent = self.graph.has_edge(sender.me, receiver.me)
            if (
                adjacent
                and (sender, receiver) not in self._links
                and self._is_open(sender, receiver)
            ):
                ends = sender.replica, receiver.replica
                self._links[sender, receiver] = {"ends": ends, "free": self.now, "queue": deque()}
                self._event(receiver, ends[1], "linked", sender.me, True)
                self._event(sender, ends[0], "opened", receiver.me)

    def _is_open(self, sender, receiver):
        return self.may_link(sender, receiver) and self.now >= self._cut.get((sender, receiver), 0)

    def _burn(self, process):
        process.fuse -= 1
        if process.fuse < 0:
            raise Crash

    def _send(self, sender, neighbour, kind, content, payload):
        self._burn(sender)
        message = kind, content, payload
        if sender.alter and (message := sender.alter(sender, neighbour, *message)) is None:
            return
        for receiver in self.processes:
            if receiver.me == neighbour and (link := self._links.get((sender, receiver))):
                earliest = self.now + self.delay(sender, receiver, kind)
                if self.bandwidth == math.inf:
                    self._transmit(sender, receiver, link, earliest, *message)
                    continue
                link["queue"].append((earliest, *message))
                if len(link["queue"]) == 1:
                    self.at(link["free"], self._send_next, sender, receiver, link)

    def _send_next(self, sender, receiver, link):
        """As in the real outbox, a blob that its sender has dropped by its turn is not sent."""
        if self._links.get((sender, receiver)) is not link:
            return
        earliest, kind, content, payload = link["queue"].popleft()
        if kind == m.BLOB and not sender.faulty and content not in sender.replica.blobs.held:
            self._act(sender, sender.replica, "unsent", receiver.me, content)
        else:
            self._transmit(sender, receiver, link, earliest, kind, content, payload)
        if link["queue"]:
            self.at(link["free"], self._send_next, sender, receiver, link)

    def _transmit(self, sender, receiver, link, earliest, kind, content, payload):
        begins = link["free"] = max(link["free"], earliest)
        size = 0 if payload is None else len(payload)
        self.blob_bytes += size * (kind == m.BLOB)
        if self.bandwidth < math.inf:
            header = len(m.encode(kind, content))
            load = size + header / SCALE if kind == m.BLOB else (size + header) / SCALE
            link["free"] += load / self.bandwidth / sender.speed
            if kind == m.BLOB and size:
                for time in np.arange(begins, link["free"], TIMEOUT / 8).tolist():
                    self.at(time, self._moving, sender, receiver, link)
        self.at(link["free"], self._deliver, sender, receiver, link, kind, content, payload)

    def _moving(self, sender, receiver, link):
        if self._links.get((sender, receiver)) is link:
            self._act(sender, link["ends"][0], "moving", receiver.me)
            self._act(receiver, link["ends"][1], "moving", sender.me)

    def _deliver(self, sender, receiver, link, kind, content, payload):
        if self._links.get((sender, receiver)) is not link:
            return
        replica = link["ends"][1]
        try:
            if sender.alter or kind in (m.GOSSIP, m.DECIDED):  # the rest would only take time
                if len(data := m.encode(kind, content)) > self.longest:
                    raise m.BadMessage("its message is too large")
                if sender.alter or kind == m.DECIDED:
                    kind, content = self._parser.message(data)
        except m.BadMessage as fault:
            self._act(receiver, replica, "warn_about", sender.me, str(fault))
            self._cut[sender, receiver] = self.now + TIMEOUT
            self.at(self.now + TIMEOUT, self.relink)
            return self.relink()
        if payload is not None and len(payload) > (replica.work.largest if replica.work else 0):
            payload = None
        if receiver.receive:
            receiver.receive(content)
        self._act(receiver, replica, "received", sender.me, kind, content, payload)

    def _event(self, *event):
        self.at(self.now, self._act, *event)

    def _act(self, process, replica, name, *arguments):
        self.act(process, replica, partial(getattr(replica, name), *arguments))

    def act(self, process, replica, event):
        if process.replica is not replica:
            return
        replica.now = replica.gossip.now = self.now
        try:
            event()
        except Crash:
            return self.kill(process)
        except Exception as error:
            self._note_crash(process, error)
        if process.due is not replica:  # one poll follows all the events that gather
            process.due = replica
            self.at(self.now + self.lag, self._poll, process, replica)

    def _tick(self, process, replica):
        if process.replica is replica:
            self._poll(process, replica)
            self.at(self.now + TIMEOUT / 4, self._tick, process, replica)

    def _poll(self, process, replica):
        if process.replica is not replica:
            return
        process.due = None
        try:
            process.most_blobs = max(process.most_blobs, len(replica.blobs.held))
            replica.poll(self.now)
        except Crash:
            self.kill(process)
        except StopIteration as end:
            number, value, blob, counted, exchanges = end.value
            try:
                result, seconds = replica.work.update.restore(blob), self.now - process.begun
            except Exception as error:
                return self._note_crash(process, error)
            process.outcomes.append(Outcome(number, value, result, seconds, counted, exchanges))
            process.model = value
            self._resume(process, replica, process.outcomes[-1])
        except RoundFailed as error:
            error.seconds = self.now - process.begun
            process.errors.append(error)
            self._resume(process, replica, error)
        except Exception as error:
            self._note_crash(process, error)

    def _note_crash(self, process, error):
        """A faulty peer may trip over its own lies. It then still passes things on."""
        where = traceback.extract_tb(error.__traceback__)[-1]
        process.crashes.append(f"{error!r} in {where.name}")
        process.done = not process.faulty

    def _resume(self, process, replica, answer):
        if process.replica is not replica:
            return
        try:
            order = process.script.send(answer)
        except StopIteration:
            process.done = True
            return
        if not isinstance(order, tuple):
            return self.at(self.now + order, self._resume, process, replica, None)
        work, process.begun = (
            Work(order[1], order[0], self.terms, replica.ports, self.deadline),
            self.now,
        )
        if process.bend:
            process.bend(work)
        advance = partial(calls.advance, trained_from=process.model)
        call = {m.MEDIAN: calls.aggregate, m.FIRST: calls.join, m.MODEL: advance}[order[0]]
        self._event(process, replica, "begin", work, call(replica, work))
