"""The filter's steps, in order: distance, direction, clusters, evidence, and then the mean."""

import numpy as np

from fl_geomedian.checks.types import Floats, Indices, Mask
from fl_geomedian.defences.filter import constants, distance
from fl_geomedian.defences.filter.direction import judge_directions
from fl_geomedian.defences.filter.evidence import Evidence, choose_groups, measure, remember
from fl_geomedian.defences.filter.influence import limit_clusters
from fl_geomedian.defences.filter.sites import Sites
from fl_geomedian.defences.filter.view import Tests, product, ramp, reason_of
from fl_geomedian.defences.geometry import APART_FROM_EQUALS, Decision, Finding, Geometry

FAR, ABSURD, IDLE = "lies far from the median", "lies absurdly far off", "hardly changes the model"
CLUSTER, HARM = "moves with a cluster", "raises the validation loss"


def filtered(geometry: Geometry, largest_cluster: int) -> Decision:
    """The mean by size of the updates that pass the tests."""
    sites, trusted, memory = Sites(geometry), geometry.trusted, geometry.memory

    def sparing_trusted(tests: Tests) -> Tests:
        return {reason: np.where(trusted, 1, left) for reason, left in tests.items()}

    if not sites.spread > 0:  # Most of the votes are for the median itself.
        apart = sites.view.distances > 0
        equal = np.where(apart, 0.0, 1.0)
        median = sites.mean(equal, np.ones(sites.n))
        return Decision(median, _findings(sites, {APART_FROM_EQUALS: equal}, apart, {}))

    # No evidence restores the weight that these first two tests take.
    final = sparing_trusted({IDLE: distance.activity(sites), ABSURD: distance.plausibility(sites)})
    valid = product(final)
    radii = np.where(trusted, constants.CLIP_IF_TRUSTED, distance.clipping_radii(sites))
    clipping = sites.clipping(radii)
    directions = judge_directions(sites, valid, memory)
    doubts = sparing_trusted(directions.tests)
    unopposed = product(doubts)
    exempt = trusted | (memory["effect"] < constants.VERY_USEFUL)
    influences = limit_clusters(sites, valid * unopposed, clipping, exempt, largest_cluster, memory)
    doubts |= sparing_trusted({CLUSTER: influences.kept})
    records = directions.memory | influences.memory
    suspects, effects = directions.undoes_progress, {}

    if geometry.loss is not None:
        # With evidence to hand, an unusual update or cluster counts only as far as it is useful.
        in_cluster = np.minimum(
            influences.kept, 1 - ramp(influences.offsets, constants.DOUBTFUL_OFFSET)
        )
        near = 1 - ramp(sites.view.distances, constants.DOUBTFUL_DISTANCE)
        doubts |= sparing_trusted({CLUSTER: in_cluster, FAR: near})
        evidence, loss, undoubted = Evidence(memory), geometry.loss, product(doubts)
        clusters = [members for members in influences.clusters if in_cluster[members].min() < 0.9]
        groups = choose_groups(clusters, undoubted < 0.9, evidence)
        present = valid * np.where(trusted, 1, evidence.applied_to(undoubted))
        measured = measure(groups, present, valid, lambda kept: loss(sites.mean(kept, clipping)))
        evidence = remember(evidence, groups, _credited(measured, groups, sites), sites.weights)

        effects = {
            int(k): float(e) for group, e in zip(groups, measured, strict=True) for k in group
        }
        doubts = sparing_trusted(_after_evidence(doubts, evidence))
        clipping = sites.clipping(radii + evidence.useful * (constants.CLIP_IF_USEFUL - radii))
        suspects = _harmful(evidence, sites, unopposed)
        records |= evidence.memory

    records["opposition"] = 1 - product(doubts)
    tests = final | doubts
    coefficients = sites.mean(product(tests), clipping)
    tests[FAR] = tests.get(FAR, 1) * clipping
    suspects = suspects & ~directions.like_the_others
    suspects = (suspects | (final[ABSURD] < 0.5)) & ~trusted
    return Decision(coefficients, _findings(sites, tests, suspects, effects), records)


def _credited(effects: Floats, groups: list[Indices], sites: Sites) -> Floats:
    """The effects, less any benefit that a cluster may owe to scaling its steps up."""
    lengths = np.array([sites.lengths[members].mean() * (len(members) > 1) for members in groups])
    credit = 1 - ramp(lengths, constants.SCALED_UP)
    return np.where(effects < 0, np.nan_to_num(effects * credit, neginf=-np.inf), effects)


def _after_evidence(doubts: Tests, evidence: Evidence) -> Tests:
    """Soften every doubt by the same power, so that together they leave what the evidence does."""
    before = product(doubts).clip(1e-12)
    after = before + (1 - before) * evidence.useful
    power = np.nan_to_num(np.log(after) / np.log(before), nan=1)
    softened = {
        reason: np.where(power < 1, left.clip(1e-12) ** power, left)
        for reason, left in doubts.items()
    }
    return softened | {HARM: 1 - evidence.harmful}


def _harmful(evidence: Evidence, sites: Sites, unopposed: Floats) -> Mask:
    """The less else there is against a site, the more harm it takes to make it a suspect."""

    def exceeds(excess: float, effect: float) -> Mask:
        return (evidence.excess > excess) & (evidence.effect > effect)

    settled = evidence.memory["measurements"] > constants.SETTLED
    far = sites.view.distances > constants.CLIP_IF_TRUSTED
    return settled & (
        exceeds(*constants.SUSPECT)
        | (exceeds(*constants.SUSPECT_IF_FAR) & far)
        | (exceeds(*constants.SUSPECT_IF_OPPOSED) & (unopposed < 0.2))
    )


def _findings(
    sites: Sites, tests: Tests, suspects: Mask, effects: dict[int, float]
) -> dict[int, Finding]:
    kept, findings = product(tests), {}
    idle = sites.lengths <= constants.IDLE[1]
    for index in {*np.flatnonzero((kept < 1) | suspects | idle).tolist(), *effects}:
        reason = reason_of(tests, index)
        findings[index] = Finding(
            kept=float(kept[index]),
            reason=reason or (HARM if suspects[index] else ""),
            suspect=bool(suspects[index]),
            idle_length=float(sites.lengths[index]) if idle[index] else None,
            loss_effect=effects.get(index),
        )
    return dict(sorted(findings.items()))
