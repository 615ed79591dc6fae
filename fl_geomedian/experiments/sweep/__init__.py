"""Run a grid of configs, in parallel and so that it can be resumed."""
