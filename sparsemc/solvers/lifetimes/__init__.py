"""Many times of one leaking chain, for phase-type laws and for optimisers."""
