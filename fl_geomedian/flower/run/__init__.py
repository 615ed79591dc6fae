"""A whole run, the same in both of Flower's APIs: subclasses, wrapping and saving."""
