"""A back end that the solver has never heard of: each shard holds some columns of every point."""

import numpy as np
import pytest

from fl_geomedian import geometric_median
from fl_geomedian.backends.choice import open_passes
from fl_geomedian.backends.frame import Frame
from fl_geomedian.backends.interface import Passes, Path, Route
from fl_geomedian.backends.threads import numerics
from fl_geomedian.defences.rule import Context, make_rule
from fl_geomedian.defences.settings import Settings
from fl_geomedian.median.finite import on_finite_rows
from fl_geomedian.median.solve import solve
from fl_geomedian.model.vectors import Vectors
from tests.support.hostile import attacked
from tests.support.problems import known_median, norm


class Shards(Passes):
    def __init__(self, shards, index, paths):
        self.shards, self.index, self.paths = shards, index, paths
        self.n, self.d = len(index), sum(shard.shape[1] for shard in shards)

    def route(self, tol, *, embedding=False):
        return Route(self.paths)

    def take(self, rows):
        return Shards([shard[rows] for shard in self.shards], self.index[rows], self.paths)

    def over(self, matrix):
        return open_passes(Vectors.of(matrix))

    def sample(self, width=128):
        return np.hstack([shard[:, :width] for shard in self.shards])

    def finite(self):
        return np.all([np.isfinite(shard).all(axis=1) for shard in self.shards], axis=0)

    def frame(self, anchor, exponents):
        return ShardFrame(self, anchor, exponents)


class ShardFrame(Frame):
    def parts(self):
        for shard in self.data.shards:
            yield (0.5 * shard - 0.5 * shard[self.anchor]) * self.scales[:, None]

    def split(self, vector):
        return np.split(vector, np.cumsum([shard.shape[1] for shard in self.data.shards])[:-1])

    def rows(self):
        return np.hstack(list(self.parts()))

    def peaks(self):
        return np.max([abs(part).max(axis=1) for part in self.parts()], axis=0)

    def norms(self, offset=None):
        offsets = self.split(np.zeros(self.data.d) if offset is None else offset)
        pairs = zip(self.parts(), offsets, strict=True)
        gaps = (part - np.outer(self.closeness, own) for part, own in pairs)
        return np.sqrt(sum((gap**2).sum(axis=1) for gap in gaps))

    def gram(self, coarse):
        return sum(part @ part.T for part in self.parts())

    def combine(self, factors):
        return np.concatenate([factors @ part for part in self.parts()])

    def project(self, direction):
        return sum(map(np.matmul, self.parts(), self.split(direction)))

    def point_at(self, offset):
        pairs = zip(self.data.shards, self.split(offset), strict=True)
        return [shard[self.anchor] + np.ldexp(own, self.unit + 1) for shard, own in pairs]

    def form(self, factors):
        offset = self.combine(factors)
        return self.point_at(offset), self.norms(offset)


def sharded(points, path=Path.ANCHORED):
    return Shards(np.array_split(points, 3, axis=1), np.arange(len(points)), (path,))


@pytest.mark.parametrize("path", [Path.ANCHORED, Path.DIRECT])
def test_a_known_median_with_far_points_and_a_hidden_nan(path):
    points, weights = known_median(15, 20_000, radii=[1e300] * 3 + [1] * 12)
    points = np.vstack([points, points[-1]])
    points[-1, -1] = np.nan
    votes = np.append(weights, 0) / weights.sum()
    with numerics():
        found, rows = on_finite_rows(
            lambda data: solve(data, votes[data.index], 1e-12, 300), sharded(points, path)
        )
    assert rows.tolist() == list(range(15))
    assert found.residual <= 1e-12
    assert norm(np.concatenate(found.point)) <= 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_the_defences_need_nothing_more(seed):
    points = np.nan_to_num(attacked(seed, 20, 900).astype(float))
    options = {"num_malicious_nodes": 4, "pre_aggregators": "nnm"}
    with numerics():
        rule = make_rule(Settings(**options))
        found = rule.solve(sharded(points), np.full(20, 1 / 20), Context(range(20)))
    expected = geometric_median(points, **options).median
    assert np.concatenate(found.point) == pytest.approx(expected, abs=1e-9)
