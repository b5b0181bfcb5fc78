"""The loops of the transient solvers: many products with one matrix."""
