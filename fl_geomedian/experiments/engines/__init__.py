"""Run one config: in this process, or on Flower's simulation runtime."""
