"""``Rates`` across the ranks, stored or matrix-free, and their solvers."""
