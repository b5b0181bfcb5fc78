"""Each question on a finite chain: cut the chain to what matters, and call a solver."""
