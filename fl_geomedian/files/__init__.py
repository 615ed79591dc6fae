"""Read and write the files that people have: checkpoints, CSV tables and graphs."""
