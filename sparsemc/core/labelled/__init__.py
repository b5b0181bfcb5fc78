"""pandas objects and tables, whose rows and columns are matched to the states by name."""
