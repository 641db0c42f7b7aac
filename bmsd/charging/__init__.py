"""Charge profiles, the duty regulator and protection."""
