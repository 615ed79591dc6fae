"""Passes for large data on the host, as kernels that numba compiles and that read in place."""
