"""Peers with the compiled kernels agree with peers that have only NumPy."""

import numpy as np
import pytest

from fl_geomedian import geometric_median
from fl_geomedian.backends import choice
from fl_geomedian.peers import make_graph
from fl_geomedian.peers.certificate import BLOCK, measure
from fl_geomedian.peers.packing import add_unpacked, pack, packed_size
from fl_geomedian.peers.summed import LONGEST_STEP, Mean
from fl_geomedian.peers.topology import Topology
from tests.support.in_turns import run_in_turns, sums_in_turns
from tests.support.problems import norm, spread

LARGE = 1 << 21


@pytest.fixture
def both(monkeypatch):
    """Return a function that makes a call without the kernels, and then with them."""

    def call_twice(call):
        monkeypatch.setattr(choice, "_peer_kernels", {})
        with np.errstate(all="ignore"):
            plain = call()
            choice.load_peer_kernels(LARGE, np.dtype("f4"), BLOCK)
            assert choice.peer_kernels(np.zeros(BLOCK, "f4"))
            return plain, call()

    return call_twice


def block(scale=1.0, seed=0):
    values = np.random.default_rng(seed).standard_t(3, BLOCK)
    values[1024:2048] = 0
    return (values / abs(values).max() * scale).astype("f4")


SCALES = [0, 1e-42, 1e-20, 1, 1e20, 3e38]


@pytest.mark.parametrize("scale", SCALES)
def test_sums_have_the_same_bits(both, scale):
    def one_step():
        lost, total = np.empty(BLOCK, "f4"), block(scale / 2, seed=1)
        message = pack(block(scale), "<i2", lost).tobytes()
        add_unpacked(total, np.frombuffer(message, "u1"), "<i2")
        return message, lost.tobytes(), total.tobytes()

    plain, compiled = both(one_step)
    assert plain == compiled


def test_random_bytes_decode_alike_and_a_short_message_is_refused(both):
    message = np.random.default_rng(0).integers(256, size=packed_size(BLOCK, "<i2"), dtype="u1")

    def decode():
        total = block()
        with pytest.raises(ValueError, match="not a message"):
            add_unpacked(total, message[:-1024], "<i2")
        add_unpacked(total, message, "<i2")
        return total

    np.testing.assert_array_equal(*both(decode))


@pytest.mark.parametrize("scale", SCALES)
def test_sketches_agree(both, scale):
    plain, compiled = both(lambda: measure([block(scale), block(scale / 3, 1), block(0)[:9]], "a"))
    assert compiled[:2] == pytest.approx(plain[:2], rel=1e-6, abs=0)
    assert norm(compiled[2] - plain[2]) < 1e-6


@pytest.mark.parametrize("bad", [np.nan, -np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_is_never_hidden(both, bad):
    def outcomes():
        values, total = block(), block()
        values[77] = bad
        add_unpacked(total, pack(values, "<i2", np.empty(BLOCK, "f4")), "<i2")
        return np.isfinite(total).sum(), measure([values], "a")[0]

    assert both(outcomes) == ((BLOCK - 512, np.inf),) * 2


def test_compiled_sums_reach_the_median(both):
    points = np.random.default_rng(0).normal(size=(4, BLOCK + 5)).astype("f4")
    points[0] *= 100
    median = geometric_median(points.astype(float), tol=1e-10).median
    for results, converged, _ in both(lambda: sums_in_turns(points, make_graph("ring", 4))):
        assert converged
        assert norm(results[0] - median) < 1e-5 * spread(points, median)


@pytest.mark.parametrize("blocks", [33, 66])
def test_blocks_that_share_a_step_are_summed(both, blocks):
    length = blocks * BLOCK - 7
    points = np.random.default_rng(0).random((2, length), "f4")

    def part(wire):
        own = points[wire.place]
        mean = Mean(wire, lambda k: own[k * BLOCK : (k + 1) * BLOCK].copy(), length, "f4")
        yield from mean.move(0.5)
        return mean.value

    (plain, wires), (compiled, _) = both(
        lambda: run_in_turns(Topology(make_graph("complete", 2)), part)
    )
    assert all(np.array_equal(value, plain[0]) for value in plain + compiled)
    assert abs(plain[0] - points.mean(axis=0)).max() < 1e-4
    assert wires[0].step == 17 + 2
    assert wires[0].sent.total() <= 17 * LONGEST_STEP


def test_numpy_stands_in_if_the_kernels_cannot_be_loaded(monkeypatch, caplog):
    def fail(name):
        raise ImportError("no compiler")

    monkeypatch.setattr(choice, "_peer_kernels", {})
    monkeypatch.setattr(choice, "_unusable", set())
    monkeypatch.setattr(choice, "import_module", fail)
    choice.load_peer_kernels(LARGE, np.dtype("f4"), BLOCK)
    assert "numba cannot be used" in caplog.text
    assert measure([block()], "a")[0] == pytest.approx(norm(block()))
