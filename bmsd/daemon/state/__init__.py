"""The state file, and when it is written."""
