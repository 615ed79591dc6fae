"""The median of whole models in one place: the solver and the defences, put together."""
