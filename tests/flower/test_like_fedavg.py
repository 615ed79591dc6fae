"""Honest apps whose clients all send the same update get Flower's own result."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from fl_geomedian.flower.round.arrays import FAILURES
from tests.support.apps import OURS, Api, notices, numbered

DTYPES = ["f2", "f4", "f8", "c8", "i8", "u1", "?"]
shapes = st.sampled_from([(), (0,), (1,), (3,), (2, 3), (2, 1, 2)])
slots = st.tuples(shapes, st.sampled_from(DTYPES))
OPTIMISERS = [
    {},
    {"inner": "FedProx", "proximal_mu": 0.1},
    {"inner": "FedAvgM", "server_momentum": 0.5},
    {"inner": "FedAdam", "tau": 1e-3},
    {"inner": "FedYogi"},
    {"inner": "FedAdagrad", "tau": 1e-3},
]
EXCUSES = ("step-rounded", "optimiser-complex")


@st.composite
def layouts(draw):
    """The server's and the clients', as lists of shapes and dtypes."""
    server = draw(st.lists(slots, max_size=4))
    kept = [draw(st.sampled_from([slot, slot, (slot[0], draw(slots)[1])])) for slot in server]
    others = draw(st.lists(slots, min_size=1, max_size=3))
    return server, draw(st.sampled_from([server, kept, server[:-1], others])) or others


def subclass_for(api, habit):
    name = api.method("aggregate_train" if habit == "subgroup" else "configure_train")

    def subclass(kind):
        def method(self, *args, **kwargs):
            if habit == "subgroup":
                args = (args[0], list(args[1])[:2], *args[2:])
            result = getattr(kind, name)(self, *args, **kwargs)
            return list(result)[:2] if habit == "narrow" else result

        return type("Own", (kind,), {name: method})

    return subclass


@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.sampled_from(OURS),
    layouts(),
    st.sampled_from(OPTIMISERS),
    st.sampled_from(["plain", "narrow", "subgroup"]),
    st.sampled_from([2, 3, 5]),
    st.sampled_from([1e-4, 0.3, 1]),
    st.booleans(),
)
def test_ours_gives_flowers_model_or_names_the_remedy(
    caplog, api, layout, optimiser, habit, nodes, step, renamed
):
    start = numbered(np.ones(shape, dtype) for shape, dtype in layout[0])
    keys = [f"layer{k}" if renamed and not api.legacy else str(k) for k in range(len(layout[1]))]

    def train(model, node):
        reply = {}
        for key, (shape, dtype) in zip(keys, layout[1], strict=True):
            held = model[key] if key in model and model[key].shape == shape else np.ones(shape)
            if np.dtype(dtype).kind in "fc":
                moved = (held if dtype == "c8" else held.real).astype(dtype) + step
            else:  # they count rounds, or stay
                moved = np.ones(shape) if dtype == "?" else np.round(held.real * 1.0) + 1
            reply[key] = np.asarray(moved).astype(dtype)
        return reply

    options = {"subclass": subclass_for(api, habit), **(optimiser if api.kind == "Robust" else {})}
    try:
        expected = Api(api.legacy, "Flower").run(start, train, nodes=nodes, **options).model
    except FAILURES:
        assume(False)
    assume(all(np.isfinite(values).all() for values in expected.values()))
    optimised = options.get("inner", "FedProx") != "FedProx"
    # Flower's optimisers broadcast other shapes, and the legacy mean truncates integers.
    assume(not optimised or [s for s, _ in layout[0]] == [s for s, _ in layout[1]])
    assume(not optimised or list(start) == keys)
    caplog.clear()
    got = api.run(start, train, nodes=nodes, **options).model
    assert list(got) == list(expected)
    if any(notices(caplog, code, 30) for code in EXCUSES):
        return
    sent = train(train(train(start, 1), 1), 1)
    for key, values in got.items():
        coarse = "f2" in (values.dtype, sent[key].dtype)
        if sent[key].dtype.kind not in "fc":  # no optimiser or mean may touch these
            assert optimised or np.array_equal(values, sent[key])
        else:
            assert np.allclose(values, expected[key], rtol=5e-3 if coarse else 1e-5, atol=1e-4)
