"""The schema of points that a caller passes without a global model."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Protocol, TypeVar

from fl_geomedian.checks.arguments import read_flag
from fl_geomedian.checks.notices import Notice
from fl_geomedian.checks.quoting import listed
from fl_geomedian.model.points import Points
from fl_geomedian.model.schema import Role, Schema

STATISTICS_IN_DISTANCE = Notice(
    "statistics-in-distance",
    "{keys} look like BatchNorm's statistics, and are part of the distance, where a malicious "
    "minority can turn a variance negative. Pass exclude_statistics=True to give them the median "
    "of each value, or False to silence this warning",
)
NOT_FINITE = Notice("not-finite", "{count} non-finite point(s) {fate}: {indices}")


class _Result(Protocol):
    @property
    def excluded(self) -> tuple[int, ...]: ...


Result = TypeVar("Result", bound=_Result)


def schema_of(points: Points, exclude: Iterable[str], exclude_statistics: bool | None) -> Schema:
    """BatchNorm's statistics stay in the distance unless the caller asks otherwise."""
    schema = points.infer_schema(exclude)
    if exclude_statistics is None:
        keys = [key for key in schema.keys_of(Role.STATISTIC) if key not in schema.excluded]
        if keys:
            STATISTICS_IN_DISTANCE.warn(UserWarning, depth=2, keys=listed(keys, 4))
    elif read_flag(exclude_statistics, "exclude_statistics"):
        return schema
    return replace(schema, statistics=frozenset())


def allowing_masks(points: Points, schema: Schema, attempt: Callable[[Schema], Result]) -> Result:
    """Make an attempt, and if most points hold the same infinities, another with those as masks.

    Looking for masks beforehand would cost every call one more pass over the points.
    """
    try:
        result = attempt(schema)
    except ValueError:
        masks = points.find_masks()
        if not masks:
            raise
    else:
        masks = points.find_masks() if 2 * len(result.excluded) > points.n else []
        if not masks:
            return result
    return attempt(schema.with_masks(masks))


def warn_of_excluded(excluded: tuple[int, ...], fate: str) -> None:
    """Tell the caller's caller which points hold NaN or infinity."""
    if excluded:
        indices = ", ".join(map(str, excluded[:10])) + (", ..." if len(excluded) > 10 else "")
        NOT_FINITE.warn(depth=2, count=len(excluded), fate=fate, indices=indices)
