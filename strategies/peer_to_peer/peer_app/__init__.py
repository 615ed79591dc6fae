"""A Flower app whose nodes find the geometric median as peers."""
