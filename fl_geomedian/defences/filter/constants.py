"""Every constant of the filter. docs/filter.md says what each test prevents.

Distances are in spreads: the spread is the radius about the median that holds over half of the
votes. A pair is a ramp, which has no effect up to its first value and its whole effect from its
second. The filter with a known number of Byzantine clients keeps its own in `known_count.py`.
"""

# Length and distance.
IDLE = 0.1, 0.05  # A step fades out as it shrinks to these fractions of the typical length.
ABSURD_LENGTH = 30.0, 60.0  # It fades out at these multiples, after its allowance for size.
ALLOWANCE = 2.0  # A site of r times the median size may step min(r, sqrt(2 r)) times as far.
CLIP = 2.0  # An update is clipped to this distance from the median.
CLIP_IF_TRUSTED = 2.5
CLIP_IF_USEFUL = 10.0  # The validation loss can raise the radius to this.
MAX_PULL = 0.45  # A heavy site is clipped sooner, to this over its weight, but never below 1.
FAR = 10.0, 20.0  # An update fades out at these distances,
FAR_PULL = 2.0, 4.0  # or at these products of its distance and its weight,
SAME_WAY = 0.3, 0.6  # unless its cosine with the median step shows it to be merely longer.
# An update that points away from the median step, by these cosines, fades out at these distances.
AWAY, FAR_IF_AWAY = (0.05, -0.05), (4.0, 6.0)
MIN_SPREAD = 0.05  # Updates that agree to within this fraction of their length are all near.

# Direction. Each test is on a running mean of a cosine, which decays by this in each round.
DIRECTION_DECAY = 0.7
# A site undoes the model's recent progress: its cosine with that lies below the usual one, and
# below about zero.
BEHIND, BACKWARD = (0.08, 0.2), (0.05, -0.05)
# A site beyond this distance may simply have other data. While it has all its weight, it must be
# this much more backward to start losing it: once left out, even an honest site looks backward.
OTHER_DATA, BENEFIT_OF_DOUBT = 1.5, 0.1
# A site with these multiples of an equal weight has a negative cosine with the others' mean, which
# also lies below the usual one. Without this test, a large faulty site takes over in round one.
HEAVY, AGAINST, LESS_ALIGNED = (1.25, 2.0), (0.0, -0.15), (0.05, 0.2)
# Without a validation loss, a site is a suspect if it undoes the progress by both of these.
CLEARLY_BEHIND, CLEARLY_BACKWARD = 0.25, -0.1
SETTLED = 2.0  # A running mean makes a suspect only once its decayed count of rounds exceeds this.

# Clusters.
SIMILARITY_DECAY = 0.9  # The running mean of each pair's cosine similarity decays by this.
DISTANT = 1.25  # All updates beyond this distance count as one more cluster.
MAX_INFLUENCE = 0.2  # A cluster may move the result this far,
CHANCE_MARGIN = 1.2  # or this multiple of what as many independent updates would, if that is more.

# The validation loss. Effects are for each unit of weight, in units of the round's typical effect.
MAX_LOSS_CALLS = 16
EFFECT_DECAY = 0.8
MAX_EFFECT = 8.0  # One round counts for no more than this.
# These updates count only as far as they are useful: the ones at these distances, and the clusters
# whose offset is these multiples of what chance gives.
DOUBTFUL_DISTANCE, DOUBTFUL_OFFSET = (1.1, 1.7), (1.2, 1.6)
USEFUL = -0.4, -1.1  # This effect restores all weight that was lost for distance or direction.
# A cluster gets no credit for lowering the loss with steps of these multiples of the usual length.
# Any step that is scaled up lowers it early in training, and would bring its backdoor along.
SCALED_UP = 1.5, 2.2
VERY_USEFUL = -2.0  # A site with this effect is judged by itself, and not as part of a cluster.
HARMFUL = 1.0, 2.5  # An effect this far above the usual one takes the weight of any update.
# A site is a suspect if its effect exceeds the usual one by the first number, and is above the
# second: on that evidence alone, if it also lies far off, or if it also fails a test of direction.
SUSPECT, SUSPECT_IF_FAR, SUSPECT_IF_OPPOSED = (5.0, 4.0), (1.5, 1.0), (0.5, -0.3)
