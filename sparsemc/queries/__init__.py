"""The questions. Each reduces a chain to a matrix problem and picks a solver."""
