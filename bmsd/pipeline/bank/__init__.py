"""Packs in parallel as one bank, and what its inverter is told. One pack is a bank too."""
