"""Byzantine-robust aggregation by the geometric median."""

from fl_geomedian.median.api import MedianResult, geometric_median

__all__ = ["MedianResult", "geometric_median"]
