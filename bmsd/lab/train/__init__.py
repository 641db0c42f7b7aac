"""Training of the NARX networks."""
