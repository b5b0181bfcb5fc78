"""Sample paths of a chain, and estimates from them."""
