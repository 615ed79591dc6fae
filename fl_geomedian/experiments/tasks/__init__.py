"""Data sets, models and local training."""
