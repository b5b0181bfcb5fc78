"""Results as people see them: digits, tables and curves."""
