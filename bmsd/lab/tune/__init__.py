"""The search for a filter's noise settings."""
