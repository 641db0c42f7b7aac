"""Offline work on logs: fit, tune and train."""
