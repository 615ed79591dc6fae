"""Passes for large data on the host, as kernels that numba compiles and that read in place."""

SHORT_ROW = 16  # numbers up to which vector loops run faster across rows than along them
