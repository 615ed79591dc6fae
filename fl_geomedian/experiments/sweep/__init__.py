"""Run a grid of configs in parallel, and resume it after an interruption."""
