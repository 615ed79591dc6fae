"""The engine behind every entry point, and the public calls that need no Flower."""
