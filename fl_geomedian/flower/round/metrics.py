"""Aggregate clients' metrics so that a minority can neither set them nor break their sum."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fl_geomedian.aggregate.screening import as_finite
from fl_geomedian.checks.notices import Notice
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.checks.types import Floats
from fl_geomedian.model.weights import coordinate_median, shares

Metrics = Mapping[str, Any]
_APART = 100  # Two camps are this many times farther from each other than either is wide.
METRIC_LEFT_OUT = Notice(
    "metric-left-out",
    "The metric {key} is left out: {silent} nodes give none, and the others form two camps of "
    "which either could be the honest one",
    once=False,
)


def _form(value: Any) -> str | int | None:
    """What must match for values to be comparable: their kind, or a list's length."""
    if isinstance(value, list):
        return len(value) if all(as_finite(item) is not None for item in value) else None
    if isinstance(value, str | bytes | bool):
        return type(value).__name__
    return None if as_finite(value) is None else "number"


def common_metrics(reports: Sequence[Metrics]) -> list[dict[str, Any]]:
    """Cut each report down to the metrics that more than half of them give in the same form."""
    forms = [{key: _form(value) for key, value in report.items()} for report in reports]
    counts = Counter(item for form in forms for item in form.items() if item[1] is not None)
    return [
        {key: value for key, value in report.items() if 2 * counts[key, form[key]] > len(reports)}
        for report, form in zip(reports, forms, strict=True)
    ]


def average(values: Sequence[Any], examples: Floats | None) -> Any:
    """The mean weighted by `examples` or, without them, the median with one vote a value."""
    array = np.array(values, float)
    if examples is None:
        return coordinate_median(array, np.ones(len(array))).tolist()
    with np.errstate(all="ignore"):
        return np.nan_to_num(shares(examples) @ array).tolist()


def average_metrics(reports: Sequence[Metrics], examples: Floats | None) -> dict[str, Any]:
    """The `average` of each numeric metric that most reports give."""
    common, averages = common_metrics(reports), {}
    for key in dict.fromkeys(key for report in common for key in report):
        givers = [place for place, report in enumerate(common) if key in report]
        values = [common[place][key] for place in givers]
        if isinstance(values[0], str | bytes | bool):
            continue
        if examples is None and _contested(np.array(values, float), len(reports)):
            silent = len(reports) - len(values)
            METRIC_LEFT_OUT.log(logging.getLogger("flwr"), key=quoted(key), silent=silent)
            continue
        averages[key] = average(values, None if examples is None else examples[givers])
    return averages


@np.errstate(all="ignore")
def _contested(values: Floats, replies: int) -> bool:
    """Whether the values form two camps, each a majority if those that gave none join it."""
    ordered, given = np.sort(values, axis=0), len(values)
    least = max(replies // 2 + 1 - (replies - given), 2)
    for cut in range(least, given - least + 1):
        width = np.maximum(ordered[cut - 1] - ordered[0], ordered[-1] - ordered[cut])
        if (ordered[cut] - ordered[cut - 1] > _APART * width).any():
            return True
    return False
