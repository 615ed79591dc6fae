"""One round, the same in both of Flower's APIs: from replies to the next model."""
