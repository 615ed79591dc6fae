"""The solver and its certificate. It reaches the data through `passes.interface` alone."""
