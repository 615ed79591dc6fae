"""The geometric median's solver, which reads the data only through `backends.interface`.

The entry point is `solve.solve`. These terms are used throughout, and docs/solver.md has more:

- A pass is one read of all n × d numbers.
- The anchor is the point from which the others are measured.
- A span gives the n points coordinates in at most n dimensions, at their true distances.
- The spread is the weighted median distance from the median to the points.
- The residual is the norm of the smallest subgradient, under weights that sum to one.
- A point's Weiszfeld weight is its weight divided by its distance from the current position.
"""
