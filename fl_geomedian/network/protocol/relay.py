"""The method "relay": each peer gets every update once, and checks the leader's median."""

from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.contest import Contest
from fl_geomedian.network.protocol.messages import Proposal, Value
from fl_geomedian.network.protocol.work import Solved
from fl_geomedian.peers.stepwise import Waiting


class Relay:
    """A `Method`."""

    def __init__(self, contest: Contest) -> None:
        self._contest, self._replica = contest, contest.replica
        self._solved: tuple[dict[int, m.Entry], Solved | None] | None = None
        contest.attendance.submit(*contest.work.entry(contest.last, True, None))

    def entering(self) -> tuple[str, int, tuple[int, ...]]:
        return "", 0, ()

    def failed(self) -> None:
        pass

    def for_view(self, view: int) -> "Relay":
        return self

    def lead(self) -> Waiting[None]:
        contest, attendance = self._contest, self._contest.attendance
        yield from contest.wait(lambda: not attendance.on_their_way(), most=contest.patience / 2)
        entries = attendance.present()
        value, _ = self._value({k: said.body for k, said in entries.items()})
        contest.board.say(m.PROPOSE, contest.view, Proposal(value, tuple(entries.values())))

    def follow(self) -> Waiting[Value]:
        contest, held = self._contest, self._replica.blobs.held
        if (said := contest.from_leader(m.PROPOSE)) is None:
            raise contest.refuse("it runs another method")
        value: Value = said.body.value
        entries = contest.read_entries(said.body.entries, whole=True)
        contest.insist_on_all(set(entries), always=not value.voters)
        yield from contest.wait(lambda: all(entry.blob in held for entry in entries.values()))
        own, solved = self._value(entries)
        if (
            own.name == value.name
            and own.weak >= value.weak
            and (own.weak == value.weak or contest.ports.council.outvote(own.voters))
        ):
            return value
        same = own._replace(result=value.result, memory=value.memory, converged=value.converged)
        if same == value and solved and value.voters and value.result:  # it may round otherwise
            yield from contest.fetch(value, said)
            if contest.work.agrees(solved, held[value.result], held.get(value.memory)):
                return value
        raise contest.refuse("its result is not the median of the updates that it names")

    def _value(self, entries: dict[int, m.Entry]) -> tuple[Value, Solved | None]:
        contest, blobs, last = self._contest, self._replica.blobs, self._contest.last
        if self._solved is None or self._solved[0] != entries:
            base = blobs.held[last.result] if last and contest.work.kind == m.MODEL else None
            alike = last and (last.layout, last.kind) == (contest.work.layout, contest.work.kind)
            memory = blobs.held.get(last.memory) if last and alike else None
            packs = {k: blobs.held[entry.blob] for k, entry in entries.items()}
            self._solved = entries, contest.work.solve(packs, base, memory) if packs else None
        if (solved := self._solved[1]) is None:
            return contest.value(tuple(entries), (), ("", ""), False), None
        digests = (
            blobs.add(solved.result),
            "" if solved.memory is None else blobs.add(solved.memory),
        )
        self._replica.kept |= set(digests)
        return contest.value(tuple(entries), solved.voters, digests, solved.converged), solved
