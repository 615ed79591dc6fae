"""The examples in the solver's docstrings give the output that they show."""

import doctest
from importlib import import_module

import pytest

MODULES = {
    "backends": ["choice", "threads"],
    "homotopy": ["schedule", "solver"],
    "median": ["descent", "embedding", "solve"],
    "model": ["conversion", "rounding", "vectors", "weights"],
}


@pytest.mark.parametrize("name", [f"{key}.{name}" for key in MODULES for name in MODULES[key]])
def test_the_examples_hold(name):
    result = doctest.testmod(import_module(f"fl_geomedian.{name}"))
    assert result.attempted and not result.failed
