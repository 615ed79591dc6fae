"""Arrays, tensors and state dicts seen as vectors, in blocks, without copies. Internal."""
