"""Linear systems: the long run, absorption and quasi-stationary laws."""
