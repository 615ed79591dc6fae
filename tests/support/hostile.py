"""Minorities built to make the solver work hard."""

import numpy as np

from tests.support.problems import unit


def _group(rng, honest, count, share):
    """Rows at one place: where the honest points pull with about `share` of their weight."""
    d = honest.shape[1]
    centre, radius = honest.mean(axis=0), np.linalg.norm(honest.std(axis=0))
    ratio = share / np.sqrt(1 - share**2)
    reach = ratio * rng.choice([0, 1, 1, 10 ** rng.uniform(-1, 1)])
    reach *= 1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-6, -1)
    rows = np.tile(centre + reach * radius * unit(rng.normal(size=d)), (count, 1))
    sizes = radius * 10 ** rng.uniform(-rng.choice([4, 12, 44]), 0, size=(count, 1))
    if rng.random() < 0.5:
        sizes[:] = sizes[0]
    style = rng.choice(["copies", "jitter", "hidden", "line"])
    if style == "jitter":
        rows += sizes * unit(rng.normal(size=(count, d)))
    elif style == "hidden":  # in the first columns, which no sample holds
        rows[:, :2] = sizes * rng.normal(size=(count, 2))
    elif style == "line":
        rows[:, :1] = sizes
    return rows


def minority(rng, honest, count):
    """Up to three groups, near the median or beside it, some with huge or non-finite values."""
    cuts = np.sort(rng.integers(0, count + 1, rng.integers(0, 3)))
    groups = []
    for size in np.diff([0, *cuts, count]):
        rows = _group(rng, honest, size, size / len(honest)) if size else honest[:0]
        trick = rng.choice(["none", "none", "none", "decoy", "far", "nan", "tiny"])
        if trick == "decoy":
            rows[:, -1] = rng.choice([-1, 1], size) * 10 ** rng.uniform(0, 38, size)
        elif trick == "far":
            rows += 10 ** rng.uniform(0, 37) * rng.normal(size=honest.shape[1])
        elif trick == "nan":
            rows[:, -1] = np.nan
        elif trick == "tiny":
            rows *= 1e-41
        groups.append(rows)
    return np.vstack(groups)


def attacked(seed, n, d, share=0.2):
    """Standard normal float32 points, of which the first `share` are hostile."""
    rng, count = np.random.default_rng(seed), int(share * n)
    honest = rng.standard_normal((n - count, d), dtype="f4")
    return np.vstack([minority(rng, honest.astype(float), count).astype("f4"), honest])
