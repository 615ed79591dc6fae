"""Steps in front of the median. They see only coordinates, and return coefficients."""
