"""Read and write checkpoints, CSV tables and graphs."""
