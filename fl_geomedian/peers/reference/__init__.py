"""The paper's method as published, and its rivals. They run in one process, for comparison."""
