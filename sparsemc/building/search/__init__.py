"""The compiled search for the states that rules reach."""
