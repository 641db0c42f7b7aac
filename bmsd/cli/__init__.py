"""Thin commands. Each imports its heavy parts when it runs, so the daemon stays small."""
