"""The promises of docs/protocol.md, each as a check of a finished `Trial`."""

import re
from collections import defaultdict

import numpy as np

from fl_geomedian import Aggregator, geometric_median
from fl_geomedian.checks.arrays import BFLOAT16, widen
from fl_geomedian.network.protocol import messages as m
from tests.support.simulation import TIMEOUT, signed

PROMISES = {}
_LYING = re.compile(
    "forged|not match|too large|malformed|not the median|false lock|plan is invalid|withheld|"
    "not this round's|not follow|not the one"
)


def promise(check):
    PROMISES[check.__name__] = check
    return check


def vector(model):
    """The numbers in the distance."""
    return np.concatenate([widen(model[key]).astype(float) for key in "wx"])


def distance(trial, model, point):
    """From a point, less each value's rounding in its own dtype."""
    dtypes = [trial.first_model(0)[key].dtype for key in "wx"]
    eps = [2.0**-7 if dtype == BFLOAT16 else float(np.finfo(dtype).eps) for dtype in dtypes]
    slack = np.repeat(eps, [len(model[key]) for key in "wx"]) * abs(vector(model)) + 1e-7
    return np.linalg.norm((abs(vector(model) - point) - slack).clip(0))


@promise
def no_crash(trial):
    assert not [process.crashes for process in trial.honest if process.crashes], [
        process.crashes for process in trial.honest
    ]


@promise
def one_result(trial):
    results = defaultdict(set)
    for outcome in trial.outcomes():
        results[outcome.round].add(b"".join(array.tobytes() for array in outcome.result.values()))
    assert all(len(seen) == 1 for seen in results.values())


@promise
def no_second_vote(trial):
    for process in trial.honest:
        votes = defaultdict(set)
        for signed_message in process.signed_message:
            if signed_message.topic in (m.PREVOTE, m.PRECOMMIT):
                votes[signed_message.round, signed_message.view, signed_message.topic].add(
                    signed_message.body
                )
        assert all(len(cast) == 1 for cast in votes.values())


@promise
def no_view_is_entered_twice(trial):
    for process in trial.honest:
        views = [
            (signed_message.round, signed_message.view)
            for signed_message in process.signed_message
            if signed_message.topic == m.ENTER
        ]
        assert views == sorted(set(views)), views


@promise
def no_lock_is_forgotten(trial):
    for process in trial.honest:
        locked = {}
        for signed_message in process.signed_message:
            if signed_message.topic == m.PRECOMMIT:
                locked[signed_message.round] = signed_message.view
            elif signed_message.topic == m.ENTER and signed_message.round in locked:
                assert (
                    signed_message.body.lock
                    and signed_message.body.lock.view >= locked[signed_message.round]
                ), signed_message


@promise
def a_quorum_behind_every_lock_and_decision(trial):
    n, f = len(trial.weights), trial.world.validators.tolerate
    for topic, certificate in set().union(*(one.disk.certificates for one in trial.honest)):
        if certificate:
            number, view, value, votes = certificate
            cast = [m.SignedMessage(k, number, topic, view, value.vote, mark) for k, mark in votes]
            signers = {vote.signer for vote in cast if vote == signed(trial.world, vote)}
            assert 2 * len(signers) > n + f, certificate


def _filters_bound(trial, outcome, honest, centre, radius, factor):
    """The centre and radius of a ball that holds the result. The median's is `factor` radii."""
    start = trial.start_of(outcome)
    origin = vector(start) if start else 0 * centre
    # A site trains from the rounded model, while the steps are measured from the exact one.
    rounding = np.linalg.norm(origin) - distance(trial, start, 0 * origin) if start else 0
    longest = np.linalg.norm(honest - origin, axis=1).max() + 2 * rounding
    by_pds = trial.world.terms.method == "pds"
    if len(set(trial.sizes)) > 1:
        ratio = max(trial.sizes) / min(trial.sizes)
        stretch = min(ratio, np.sqrt(2 * ratio))
        return origin, stretch * (2 * max(factor, 1) + 1) * longest + 2 * rounding
    if by_pds:
        return centre, (2 * factor + 3) * radius + 4e-5 * longest
    return centre, (2 * factor + 1) * radius


@promise
def within_the_bound(trial):
    for outcome, sent in trial.medians():
        voters, weights = outcome.value.voters, np.array(trial.weights)
        assert sent, "the result follows from no update of this run"
        honest = np.array([vector(sent[k]) for k in voters if k in sent])
        share = weights[[k for k in voters if k not in sent]].sum() / weights[list(voters)].sum()
        assert share < 0.5 and 2 * len(voters) > len(weights)
        centre = honest.mean(axis=0)
        radius = np.linalg.norm(honest - centre, axis=1).max()
        bound = radius / np.sqrt(1 - min((share + 0.001) / (1 - share), 0.9999) ** 2)
        if trial.world.terms.spectral_filter:
            centre, bound = _filters_bound(
                trial, outcome, honest, centre, radius, bound / (radius or 1)
            )
        bound += 4e-6 * np.linalg.norm(centre)
        assert distance(trial, outcome.result, centre) <= 1.01 * bound, f"round {outcome.round}"


@promise
def exact_without_liars(trial):
    for outcome, sent in trial.medians() if not trial.liars else ():
        voters = list(outcome.value.voters)
        if not trial.world.terms.spectral_filter:
            points = [vector(sent[k]) for k in voters]
            exact = geometric_median(points, np.take(trial.weights, voters), tol=1e-9)
            allowed = 1e-3 * exact.distances.max() + 1e-6 * np.linalg.norm(exact.median)
            assert distance(trial, outcome.result, exact.median) <= allowed


@promise
def filtered_as_on_a_server(trial):
    """Checked in the first round of training, which needs no memory, and in wide dtypes."""
    if trial.liars or not trial.world.terms.spectral_filter or trial.dtypes[0] != trial.dtypes[1]:
        return
    for outcome, sent in trial.medians() if trial.dtypes[0] != BFLOAT16 else ():
        if outcome.round != trial.trains:
            continue
        start, voters = trial.start_of(outcome), outcome.value.voters
        models = {k: {"v": vector(sent[k])} for k in voters}
        origin = vector(start) if start else np.zeros(8)
        server = Aggregator(
            defence="filter",
            node_weights={k: trial.weights[k] for k in voters},
            node_sizes={k: trial.sizes[k] if trial.sizes else 1 for k in voters},
            min_good_replies=1,
        )
        expected = server.aggregate({"v": origin}, models).model["v"]
        allowed = 1e-3 * np.linalg.norm(expected - origin) + 1e-6 * np.linalg.norm(expected)
        assert distance(trial, outcome.result, expected) <= allowed


@promise
def statistics_among_the_honest_ones(trial):
    for outcome, sent in [*trial.medians(), *trial.first_models()]:
        for key in ("running_var", "count"):
            honest = [model[key] for model in sent.values()]
            assert (np.min(honest, axis=0) <= outcome.result[key]).all(), key
            assert (outcome.result[key] <= np.max(honest, axis=0)).all(), key


@promise
def a_live_first_model(trial):
    """Its k-th smallest weight lies between the honest models' k-th smallest."""
    for outcome, sent in trial.first_models():
        honest = np.sort([widen(model["w"]) for model in sent.values()])
        found = np.sort(widen(outcome.result["w"]))
        assert ((honest.min(axis=0) <= found) & (found <= honest.max(axis=0))).all()


@promise
def no_call_outlasts_its_deadline(trial):
    ends = [end for process in trial.honest for end in process.outcomes + process.errors]
    assert all(end.seconds <= trial.world.deadline + TIMEOUT / 2 for end in ends)


@promise
def rounds_finish(trial):
    if trial.world.terms.method == "relay" or trial.world.terms.fallback or not trial.liars:
        errors = [str(error) for process in trial.honest for error in process.errors]
        assert all(process.done for process in trial.honest), errors[-1:]
        assert trial.weather == "rough" or not errors, errors[0]


@promise
def no_honest_update_is_left_out(trial):
    if trial.weather != "rough" and (trial.world.terms.method == "relay" or not trial.liars):
        for outcome, sent in trial.medians():
            assert {process.me for process in trial.honest} <= set(outcome.value.voters), (
                sent.keys()
            )


@promise
def a_silent_peer_is_waited_for_once(trial):
    if trial.silent and trial.weather == "calm":
        waits = [o for o in trial.honest[0].outcomes if o.seconds >= trial.world.deadline / 2]
        assert len(waits) <= 1


@promise
def no_honest_peer_is_called_a_liar(trial):
    names = tuple(f"peer-{process.me}: " for process in trial.honest)
    for line in (line for process in trial.honest for line in process.log):
        assert not (line.startswith(names) and _LYING.search(line)), line


@promise
def bounded_memory(trial):
    assert max(process.most_blobs for process in trial.honest) <= 2 * len(trial.weights) + 8


@promise
def updates_travel_once_in_their_own_size(trial):
    if not trial.liars and trial.weather == "calm" and trial.world.terms.method == "relay":
        n, size = len(trial.weights), sum(a.nbytes for a in trial.first_model(0).values())
        result = sum(name.size for name in trial.honest[0].replica.blobs.held)  # and its memory
        spare = 2 * (n - 1) // 3 * 2  # for those that a quorum did not wait for
        each_round = n * (n - 1) * size + spare * result
        assert trial.world.blob_bytes <= each_round * len(trial.honest[0].outcomes)
