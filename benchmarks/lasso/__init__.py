"""The lasso: its accuracy, its speed beside other libraries, and a path on large data."""
