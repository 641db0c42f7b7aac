"""Readings that another program sends one by one, perhaps only when they change."""
