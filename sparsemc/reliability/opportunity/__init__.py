"""Block replacement at random opportunities (Dekker and Smeitink, 1991)."""
