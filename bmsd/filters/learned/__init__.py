"""The papers' filters that use a trained network."""
