"""Ways to answer from fewer states or a shorter time, with the rest charged to the bound."""
