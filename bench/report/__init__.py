"""Turn the suite's JSON files into docs/performance.md and its chart."""
