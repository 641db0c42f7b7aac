"""Parallel packs and the inverter at work."""
