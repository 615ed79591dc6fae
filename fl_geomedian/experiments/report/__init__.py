"""Turn a sweep's results into tables, figures and one page."""
