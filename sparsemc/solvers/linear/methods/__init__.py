"""The direct solvers, iterations and preconditioners. Only GTH proves its own answers."""
