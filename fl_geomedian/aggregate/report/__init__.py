"""The operator's report of a run: one page, and a table with a row for each node and round."""
