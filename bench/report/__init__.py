"""Turn the suite's JSON files into a report and its chart."""
