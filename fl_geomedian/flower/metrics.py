"""Aggregate clients' metrics so that a minority can neither set them nor break their sum."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from logging import WARNING
from typing import Any

import numpy as np
from flwr.common import log

from fl_geomedian.flower.screening import as_finite
from fl_geomedian.updates.npy import quoted
from fl_geomedian.updates.weights import coordinate_median

Metrics = Mapping[str, Any]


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


def median_metrics(reports: Sequence[Metrics]) -> dict[str, Any]:
    """The median of each numeric metric in reports from `common_metrics`, one vote a client."""
    medians = {}
    for key in dict.fromkeys(key for report in reports for key in report):
        values = [report[key] for report in reports if key in report]
        if not isinstance(values[0], str | bytes | bool):
            votes = np.ones(len(values))
            medians[key] = coordinate_median(np.array(values, float), votes).tolist()
    return medians


def aggregate_metrics(
    reports: Sequence[Metrics], own: Callable[[dict[int, dict[str, Any]]], Metrics] | None
) -> dict[str, Any]:
    """Take medians, or call the user's function on the complete reports, by their position."""
    common = common_metrics(reports)
    if own is not None:
        keys = set().union(*common)
        complete = {place: report for place, report in enumerate(common) if report.keys() == keys}
        try:
            return dict(own(complete))
        except Exception as error:  # a client's values may be the cause, and must not end the run
            log(
                WARNING,
                "The metrics function raised %s: %s. This round reports medians instead.",
                type(error).__name__,
                quoted(error, 200),
            )
    return median_metrics(common)
