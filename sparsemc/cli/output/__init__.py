"""What the command prints, draws and writes."""
