"""The central solver. Internal: use `fl_geomedian.geometric_median`."""
