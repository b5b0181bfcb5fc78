"""The slowest mode of a leaking chain, which is its quasi-stationary law."""
