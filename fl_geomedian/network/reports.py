"""A round's report among peers. The protocol keys it by index, and the caller gets it by name."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fl_geomedian.aggregate.idle import NEARLY_ZERO
from fl_geomedian.aggregate.reporting import far_updates
from fl_geomedian.aggregate.round_report import RoundReport
from fl_geomedian.checks.types import Floats
from fl_geomedian.model.weights import majority_radius, shares
from fl_geomedian.network.protocol.messages import Value

_ABSENT = "its update did not come in time"
_NOT_FINITE = "its update is not finite"
_NO_RESULT = "the round had too few valid updates"


def report_of_distances(
    distances: Mapping[int, float],
    lengths: Mapping[int, float],
    weights: Floats,
    step_length: float,
    dimension: int,
) -> RoundReport:
    """Return the report of a median, given what each voter states of its own update.

    `distances` are from the median, and `lengths` are from the global model, if there is one.
    The median lies `step_length` from that model. There is one of `weights` for each distance.
    """
    voters = list(distances)
    values = np.array(list(distances.values()))
    with np.errstate(all="ignore"):
        # The median is the mean under Weiszfeld weights, unless it coincides with some updates.
        closeness = values.min() / values if values.min() else (values == 0).astype(float)
        far = far_updates(values, dimension, step_length)
    typical = math.hypot(step_length, majority_radius(values, shares(weights)))
    return RoundReport(
        distances=dict(distances),
        shares=dict(zip(voters, shares(weights * closeness).tolist(), strict=True)),
        suspects={voters[index]: reason for index, reason in far.items()},
        kept=dict.fromkeys(voters, 1.0),
        idle={
            peer: length / typical if length else 0.0
            for peer, length in lengths.items()
            if length <= NEARLY_ZERO * typical
        },
    )


def named_report(report: RoundReport, value: Value, names: Sequence[str]) -> RoundReport:
    """Return a report by name, with the peers that had no vote in the decided `value`."""
    dropped = {}
    # A model that the config pins comes from no round, so it has no submissions.
    for peer in range(len(names)) if value.submitted else ():
        if peer not in value.submitted:
            dropped[peer] = _ABSENT
        elif peer not in value.voters:
            dropped[peer] = _NOT_FINITE if value.voters else _NO_RESULT
    fields = vars(replace(report, dropped=dropped))
    return RoundReport(
        **{
            field: {names[peer]: entry for peer, entry in by_peer.items()}
            for field, by_peer in fields.items()
        }
    )
