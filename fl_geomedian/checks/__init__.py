"""Internal helpers that validate arguments, names and arrays, and quote untrusted text."""
