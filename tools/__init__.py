"""What only developers run. Not in the wheel."""
