"""Run a rule by itself, round after round."""

import numpy as np

from fl_geomedian.aggregate.engine import Engine
from fl_geomedian.defences.rule import Context, make_rule
from fl_geomedian.defences.settings import Settings
from fl_geomedian.model.codecs import Batch
from fl_geomedian.model.schema import Schema


def filter_rule(**options):
    return make_rule(Settings(defence="filter", **options))


def apply(rule, points, weights=None, *, clients=None, average=None, **context):
    """One round on points that are steps from zero."""
    weights = np.ones(len(points)) if weights is None else weights
    context = Context(range(len(points)) if clients is None else clients, **context)
    return Engine(Batch(points, None, average)).run(Schema({}), rule, weights, context).result
