"""A site's signed, append-only record of the rounds that it has seen."""
