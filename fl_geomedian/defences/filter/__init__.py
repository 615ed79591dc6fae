"""The tests with which the filter decides how much weight each update keeps."""
