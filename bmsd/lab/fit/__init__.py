"""From logs to a cell file."""
