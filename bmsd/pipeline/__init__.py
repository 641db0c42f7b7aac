"""The step from a sample to a snapshot. No I/O and no clock."""
