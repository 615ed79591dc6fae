"""The Message API: its translation, its strategies and the mod."""
