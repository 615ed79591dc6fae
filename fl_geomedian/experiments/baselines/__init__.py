"""The aggregators that an experiment can name."""
