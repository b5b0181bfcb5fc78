"""The search for the best admissible policy, and the proof that it is the best."""
