"""The loops of the linear solvers."""
