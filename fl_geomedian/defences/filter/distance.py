"""The tests of one update's length and distance, which need no memory."""

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.filter import constants
from fl_geomedian.defences.filter.sites import Sites
from fl_geomedian.defences.filter.view import cosines, ramp


def activity(sites: Sites) -> Floats:
    """An idle site keeps no weight, or a large one would hold the model still."""
    return 1 - ramp(sites.lengths, constants.IDLE)


def plausibility(sites: Sites) -> Floats:
    """The weight that is left to updates far beyond anything that unusual data explain."""
    view = sites.view
    far = np.maximum(
        ramp(view.distances, constants.FAR),
        ramp(sites.weights * view.distances, constants.FAR_PULL),
    )
    median_step = -view.rows[view.n]
    along = cosines(view.steps, median_step)
    far = np.maximum(far, ramp(view.distances, constants.FAR_IF_AWAY) * ramp(along, constants.AWAY))
    merely_longer = ramp(along, constants.SAME_WAY)
    absurd = ramp(sites.lengths, constants.ABSURD_LENGTH)
    return np.asarray(1 - np.maximum(far * (1 - merely_longer), absurd))


def clipping_radii(sites: Sites) -> Floats:
    """How far from the median each update may count, without evidence of its use."""
    return np.asarray(np.clip(constants.MAX_PULL / sites.weights, 1, constants.CLIP))
