"""The tests of the direction in which a site steps, round after round."""

from dataclasses import dataclass

import numpy as np

from fl_geomedian.checks.types import Floats, Mask
from fl_geomedian.defences.filter import constants
from fl_geomedian.defences.filter.sites import Sites
from fl_geomedian.defences.filter.view import Tests, cosines, ramp
from fl_geomedian.defences.memory import Records
from fl_geomedian.model.weights import coordinate_median


@dataclass(frozen=True)
class Directions:
    """What the tests leave of each weight, who clearly does harm, and the new running means."""

    tests: Tests
    undoes_progress: Mask
    like_the_others: Mask  # The site lies among the others and steps their way.
    memory: Records


def judge_directions(sites: Sites, valid: Floats, memory: Records) -> Directions:
    """Compare each step with the others' mean, and with the model's recent progress.

    `valid` is the fraction of each weight that the tests of distance have left.
    """
    view = sites.view
    units = np.nan_to_num(view.steps / np.linalg.norm(view.steps, axis=1, keepdims=True))
    votes = sites.votes * (valid * (1 - memory["opposition"]) + 1e-9)
    others = votes @ units - votes[:, None] * units

    rounds = constants.DIRECTION_DECAY * memory["rounds"] + 1
    alignment = memory["alignment"] + (cosines(units, others) - memory["alignment"]) / rounds
    trend = memory["trend"].clip(-1, 1)  # A run that was saved before format 3 has another unit.
    trend = trend + (cosines(units, view.progress) - trend) / rounds
    usual_alignment = float(coordinate_median(alignment, sites.votes))
    usual_trend = float(coordinate_median(trend, sites.votes))

    apart = view.distances > constants.OTHER_DATA
    margin = constants.BENEFIT_OF_DOUBT * apart * (1 - memory["opposition"])
    undoes = ramp(usual_trend - trend, constants.BEHIND) * ramp(trend + margin, constants.BACKWARD)
    opposes = (
        ramp(sites.weights / sites.votes, constants.HEAVY)
        * ramp(alignment, constants.AGAINST)
        * ramp(usual_alignment - alignment, constants.LESS_ALIGNED)
    )
    clearly = trend < min(usual_trend - constants.CLEARLY_BEHIND, constants.CLEARLY_BACKWARD)
    clearly &= usual_trend > 0  # If most sites undo the progress, it is not theirs to answer for.
    return Directions(
        tests={
            "undoes the model's progress": 1 - undoes,
            "opposes the others": 1 - opposes,
        },
        undoes_progress=clearly & (rounds > constants.SETTLED),
        like_the_others=~apart & (alignment > 0),
        memory={"alignment": alignment, "trend": trend, "rounds": rounds},
    )
