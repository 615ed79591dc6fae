"""Written lies, whose exact outcome a test can state. Each takes a random source, for traits."""

import base64

import numpy as np

from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.parsing import BATCH
from tests.support.simulation import signed

TOPICS = [m.UPDATE, m.ENTER, m.PLAN, m.PROPOSE, m.SHARE, m.CHECK, m.PREVOTE, m.PRECOMMIT]


def rewriting(rewrite):
    """Replace each statement for a neighbour by any number of others."""

    def alter(process, neighbour, kind, content, payload):
        if kind == m.GOSSIP:
            content = [
                new
                for signed_message in content
                for new in rewrite(process, neighbour, signed_message)
            ]
        return kind, content[:BATCH] if kind == m.GOSSIP else content, payload

    return {"alter": alter}


def without(*kinds):
    return {"alter": lambda process, to, kind, *rest: None if kind in kinds else (kind, *rest)}


def payloads(kind, change):
    def alter(process, to, sent, content, payload):
        return sent, content, change(payload) if sent == kind else payload

    return {"alter": alter}


def keeps_quiet_on(*topics):
    return rewriting(
        lambda process, to, signed_message: [signed_message] * (signed_message.topic not in topics)
    )


def iterates_of(value):
    return payloads(
        m.STEP, lambda old: np.resize(np.array([value], float).view(np.uint8), len(old))
    )


def biased(shift, size):
    """True reports, and an estimate of `size` values that is a little off."""

    @np.errstate(all="ignore")
    def change(old):
        new = old.copy()
        new[-8 * size :].view("<f8")[:] += shift
        return new

    return payloads(m.STEP, change)


def false_sums(rng):
    """It scales one kind of message: partial sums, sketched estimates, or distances and votes."""
    factor, kind = rng.choice([0.0, -1.0, 1.5, 1e9]), int(3 * rng.random())

    @np.errstate(all="ignore")
    def change(old):
        new, own = old.copy(), 0 if len(old) % 1032 == 0 else 1 if len(old) > 520 else 2
        if own == kind:  # the first two begin with a scale, for their 512 integers
            new[: len(old) if kind == 2 else 8].view("<f8")[:] *= factor
        return new

    return payloads(m.STEP, change)


def false_seed(rng):
    return own(
        lambda signed_message, to: (
            signed_message._replace(body="ab")
            if signed_message.topic == m.SHARE
            else signed_message
        )
    )


def opposed(check):
    """A sketch that would cancel those of many peers who all point its way."""
    sketch = np.frombuffer(base64.b64decode(check.sketch), "<f4") * np.float32(-1e6)
    return check._replace(sketch=base64.b64encode(sketch.tobytes()).decode())


def false_result(rng, shift=1e9):
    """As the leader it proposes a result that is `shift` off, and forges a sketch to suit."""

    def bend(work):
        def solve(*arguments, real=work.arithmetic.solve):
            solved = real(*arguments)
            far = np.full(work.update.length, shift).view(np.uint8)
            return solved and solved._replace(result=far)

        def moved(start, change, counters, real=work.update.moved):
            return real(start, change + shift, counters)

        work.arithmetic.solve, work.update.moved = solve, moved

    def forge(signed_message, to):
        return (
            signed_message._replace(body=opposed(signed_message.body))
            if signed_message.topic == m.CHECK
            else signed_message
        )

    return {"bend": bend} | own(forge)


def votes_for_all(rng):
    """It prevotes and precommits whatever was proposed, and tells each neighbour another thing."""

    def rewrite(process, to, signed_message):
        proposals = list(process.replica.gossip.on(m.PROPOSE).values())
        if not proposals or signed_message.topic == m.LINKS:
            return [signed_message]
        one = rng.choice(proposals)
        vote = m.SignedMessage(process.me, one.round, "", one.view, one.body.value.vote)
        return [
            signed_message,
            *(signed(process.world, vote._replace(topic=t)) for t in (m.PREVOTE, m.PRECOMMIT)),
        ]

    return rewriting(rewrite)


def own(change):
    """Change and sign anew this peer's own statements."""
    return rewriting(
        lambda process, to, signed_message: [
            signed(process.world, change(signed_message, to))
            if signed_message.signer == process.me
            else signed_message
        ]
    )


def runs_ahead(rng):
    return own(
        lambda signed_message, to: signed_message._replace(
            view=signed_message.view + rng.choice([0, 1, 7, 10**9])
        )
    )


def chooses_voters(rng):
    def change(signed_message, to):
        if signed_message.topic != m.PROPOSE:
            return signed_message
        return signed_message._replace(
            body=signed_message.body._replace(updates=signed_message.body.updates[to % 2 :: 2])
        )

    return own(change)


def forges(rng):
    """It speaks in others' names, and announces decisions that only it has signed."""

    def alter(process, to, kind, content, payload):
        if kind == m.GOSSIP and rng.random() < 0.2:
            content = [
                signed_message._replace(signer=to, view=signed_message.view + 1)
                for signed_message in content
            ]
        if kind == m.DECIDED:
            content = content._replace(round=content.round + rng.randrange(3))
            content = content._replace(value=content.value._replace(result="ab" * 32))
        return kind, content, payload

    return {"alter": alter}


def false_sketch(rng):
    def change(signed_message, to):
        far = signed_message.topic == m.CHECK
        return (
            signed_message._replace(
                body=signed_message.body._replace(distance=rng.choice([0.0, 1e300]))
            )
            if far
            else signed_message
        )

    return own(change)


LIES = {
    "follows the rules": lambda rng: {},
    "false result": false_result,
    "votes for all": votes_for_all,
    "runs ahead": runs_ahead,
    "chooses voters": chooses_voters,
    "forges": forges,
    "false sketch": false_sketch,
    "stalls": lambda rng: keeps_quiet_on(*rng.sample(TOPICS, 2)),
    "passes nothing on": lambda rng: rewriting(
        lambda p, to, signed_message: [signed_message] * (signed_message.signer == p.me)
    ),
    "withholds": lambda rng: without(rng.choice([m.BLOB, m.STEP, m.DECIDED, m.HAVE])),
    "tampers": lambda rng: payloads(m.BLOB, lambda blob: blob[::-1].copy()),
    "false iterates": lambda rng: iterates_of(rng.choice([1e9, 1e308, np.nan])),
    "biased iterates": lambda rng: biased(rng.choice([0.01, 1]), 5),
    "false sums": false_sums,
    "false seed": false_seed,
    "dies": lambda rng: {"fuse": rng.randrange(3, 300)},
}
