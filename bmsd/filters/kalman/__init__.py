"""The papers' Kalman filters, and the counter that is their baseline."""
