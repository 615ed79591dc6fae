"""What hostile clients and peers do, and the Grid and mod through which they do it."""
