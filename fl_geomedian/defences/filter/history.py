"""What the filter remembers of nodes from round to round."""

from typing import NamedTuple

from fl_geomedian.checks.types import Array, Floats


class History(NamedTuple):
    """Running means, each with the rounds behind it. A newcomer's entries are all zero."""

    likeness: Array  # by pair
    rounds_together: Array
    alignment: Floats  # by node: with the others' mean
    trend: Floats  # with the model's recent progress
    rounds: Floats
    opposition: Floats  # the share of its weight that a node lost for those, when last seen
    steering: Floats  # fading suspicions, as shares of the weight: of too high a trend
    alarm: Floats  # of a sudden collusion
    merit: Floats  # the share by which its appeals have lowered the server's loss
