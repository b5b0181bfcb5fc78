"""The transient methods, each with its own error bound, and their parts."""
