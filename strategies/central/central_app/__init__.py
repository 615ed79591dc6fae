"""A Flower app that aggregates by the geometric median."""
