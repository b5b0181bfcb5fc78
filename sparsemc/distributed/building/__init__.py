"""Each rank's rows, from rules, operators and files."""
