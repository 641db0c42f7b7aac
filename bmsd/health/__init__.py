"""Capacity, energy and power limits."""
