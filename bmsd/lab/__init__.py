"""Offline work: fit, tune, train, bench and plots."""
