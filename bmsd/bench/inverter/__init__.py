"""A simulated month of a house whose inverter bmsd steers."""
