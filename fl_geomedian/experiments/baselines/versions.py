"""The versions of the aggregators' definitions. A sweep ignores results of other versions."""

# Raise this when the filter changes the results of runs without a known number of attackers.
_FILTER = 4
# An aggregator's version is one, plus one for each change to any of its parts.
_VERSIONS = {
    "bucketing": 2,
    "mild": _FILTER,
    "validated": _FILTER,
    "filter-reported": _FILTER,
    "filter-reported-loss": _FILTER,
    "filter-vouched": _FILTER,
    "filter-vouched-loss": _FILTER,
}


def aggregator_version(name: str) -> int:
    """Return the version of the current definition of an aggregator, such as "arc+krum"."""
    return 1 + sum(_VERSIONS.get(part, 1) - 1 for part in name.split("+"))
