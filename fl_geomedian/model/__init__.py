"""Arrays, tensors and state dicts seen as vectors, without a copy; and their weights."""
