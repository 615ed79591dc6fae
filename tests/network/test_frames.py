"""A step of a sum travels in one gRPC message, and its size is still checked."""

import numpy as np
import pytest

from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.transport import frames
from fl_geomedian.peers.summed import LONGEST_STEP


def read(size, start, largest):
    return frames.read_vector(size, memoryview(start), iter(()), largest, lambda: None)


def test_only_short_steps_travel_whole():
    assert frames.travels_whole(m.STEP, np.zeros(LONGEST_STEP, "u1"))
    assert not frames.travels_whole(m.STEP, np.zeros(LONGEST_STEP + 1, "u1"))
    assert not frames.travels_whole(m.BLOB, np.zeros(LONGEST_STEP, "u1"))


@pytest.mark.parametrize("size", [0, 9, frames.CHUNK, LONGEST_STEP])
def test_a_whole_vector_is_read_only_at_its_stated_size_and_within_the_limit(size):
    data = np.random.default_rng(0).bytes(size)
    assert read(size, data, size).tobytes() == data
    assert read(size, data, size - 1) is None
    with pytest.raises(m.BadMessage, match="wrong size"):
        read(size, data + b"x", 2 * LONGEST_STEP)
