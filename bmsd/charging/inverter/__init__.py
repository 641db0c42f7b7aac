"""The limits that an inverter is told, as a pure function of the bank's readings."""
