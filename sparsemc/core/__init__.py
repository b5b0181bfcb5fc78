"""Chains, the rates that solvers work on, results and errors."""
