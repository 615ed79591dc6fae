"""The paper's method as published, and its baselines. They run in one process, for comparison."""
