"""Check arguments, names and array types, and quote what others wrote. Internal."""
