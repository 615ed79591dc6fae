"""Merge checkpoints that need not fit in memory, on threads or on Ray."""
