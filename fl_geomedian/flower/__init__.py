"""Strategies for Flower's Message API."""

from fl_geomedian.flower.aggregator import RoundReport
from fl_geomedian.flower.geomedian import GeoMedian

__all__ = ["GeoMedian", "RoundReport"]
