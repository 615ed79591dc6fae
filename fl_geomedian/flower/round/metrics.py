"""Aggregate clients' metrics so that a minority can neither set them nor make averaging fail."""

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
_CLUSTER_GAP = 100  # Two clusters are this many times farther from each other than either is wide.
METRIC_LEFT_OUT = Notice(
    "metric-left-out",
    "The metric {key} is left out: {silent} nodes give none, and the others form two clusters, "
    "of which either could be the honest one",
    once=False,
)


def _form(value: Any) -> str | int | None:
    """Return what comparable values share: their kind or a list's length. None means invalid."""
    if isinstance(value, list):
        return len(value) if all(as_finite(item) is not None for item in value) else None
    if isinstance(value, str | bytes | bool):
        return type(value).__name__
    return None if as_finite(value) is None else "number"


def common_metrics(reports: Sequence[Metrics]) -> list[dict[str, Any]]:
    """Keep only the metrics that more than half of the reports give in the same form."""
    forms = [{key: _form(value) for key, value in report.items()} for report in reports]
    counts = Counter(item for form in forms for item in form.items() if item[1] is not None)
    return [
        {key: value for key, value in report.items() if 2 * counts[key, form[key]] > len(reports)}
        for report, form in zip(reports, forms, strict=True)
    ]


def average(values: Sequence[Any], examples: Floats | None) -> Any:
    """Return the mean weighted by `examples` or, without them, the unweighted median."""
    array = np.array(values, float)
    if examples is None:
        return coordinate_median(array, np.ones(len(array))).tolist()
    with np.errstate(all="ignore"):
        return np.nan_to_num(shares(examples) @ array).tolist()


def average_metrics(reports: Sequence[Metrics], examples: Floats | None) -> dict[str, Any]:
    """Return the `average` of each numeric metric that most reports give."""
    common, averages = common_metrics(reports), {}
    for key in dict.fromkeys(key for report in common for key in report):
        reporting = [place for place, report in enumerate(common) if key in report]
        values = [common[place][key] for place in reporting]
        if isinstance(values[0], str | bytes | bool):
            continue
        if examples is None and _is_ambiguous(np.array(values, float), len(reports)):
            silent = len(reports) - len(values)
            METRIC_LEFT_OUT.log(logging.getLogger("flwr"), key=quoted(key), silent=silent)
            continue
        averages[key] = average(values, None if examples is None else examples[reporting])
    return averages


@np.errstate(all="ignore")
def _is_ambiguous(values: Floats, replies: int) -> bool:
    """Whether the values form two clusters, each a majority if the silent nodes joined it."""
    ordered, given = np.sort(values, axis=0), len(values)
    smallest_cluster = max(replies // 2 + 1 - (replies - given), 2)
    for split in range(smallest_cluster, given - smallest_cluster + 1):
        width = np.maximum(ordered[split - 1] - ordered[0], ordered[-1] - ordered[split])
        if (ordered[split] - ordered[split - 1] > _CLUSTER_GAP * width).any():
            return True
    return False
