"""Charge profiles and the duty regulator."""
