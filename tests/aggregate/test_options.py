"""Options can be seen, read back, and never set in vain."""

import inspect
from dataclasses import fields

import numpy as np
import pytest

from fl_geomedian import Aggregator, flower, geometric_median
from fl_geomedian.aggregate.options import Options
from fl_geomedian.flower import legacy
from tests.support.apps import OURS, Api, codes

START = {"0": np.zeros(3)}
STRATEGIES = [
    getattr(m, k) for m in (flower, legacy) for k in ("GeoMedian", "Robust", "PeerGeoMedian")
]
BUILDERS = {str(api): lambda api=api, **k: api.build(START, **k) for api in OURS}
EACH = pytest.mark.parametrize("build", [*BUILDERS.values(), Aggregator], ids=[*BUILDERS, "own"])


@pytest.mark.parametrize("kind", [*STRATEGIES, Aggregator])
def test_every_option_is_a_named_parameter_with_the_same_default(kind):
    parameters = inspect.signature(kind).parameters
    only_in_flower = ("metrics", "max_staleness", "spectral_filter") if kind is Aggregator else ()
    for option in fields(Options):
        if option.name not in only_in_flower:
            assert parameters[option.name].default == option.default


@EACH
def test_options_are_read_back_and_assigning_takes_effect_or_raises(build):
    built = build(tol=1e-4, deltas=True)
    assert (built.tol, built.deltas, built.defence, built.weighting) == (
        1e-4,
        True,
        "median",
        "equal",
    )
    for option in fields(Options):
        if not option.name.startswith(("node_", "trusted_")):
            with pytest.raises(AttributeError, match=f"{option.name} cannot be changed"):
                setattr(built, option.name, True)
    built.node_weights = {1: 0}
    assert built.node_weights == {1: 0}


@EACH
@pytest.mark.parametrize("flag", ["deltas", "per_layer", "lora"])
def test_text_is_no_flag(build, flag):
    with pytest.raises(TypeError, match=f"{flag} must be True or False"):
        build(**{flag: "false"})


def test_the_released_keyword_maps_onto_defence_and_may_not_contradict_it():
    assert flower.GeoMedian(spectral_filter=True).defence == "filter"
    assert flower.GeoMedian(defence="filter").spectral_filter is True
    for defence, flag in ("median", True), ("filter", False):
        with pytest.raises(ValueError, match="contradicts"):
            flower.GeoMedian(defence=defence, spectral_filter=flag)
    with pytest.raises(ValueError, match="Did you mean 'filter'"):
        geometric_median([[1.0]], defence="filtr")


@pytest.mark.parametrize("kind", ["GeoMedian", "Robust"])
def test_a_subclass_keeps_its_own_attributes_and_hears_that_they_are_no_options(kind, caplog):
    def subclass(base):
        return type("Own", (base,), {})

    strategy = Api(False, kind).build(START, subclass=subclass)
    strategy.metrics = []
    Api(False, kind).serve(strategy, START)
    assert strategy.metrics == [] and "attribute-is-not-option" not in codes(caplog)
    strategy.spectral_filter = True
    Api(False, kind).serve(strategy, START)
    assert codes(caplog).count("attribute-is-not-option") == 1
