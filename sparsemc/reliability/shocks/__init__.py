"""Systems that fail by shocks: pure-birth shocks, and runs of shocks with wear."""
