"""The simulated house, inverter and packs. They share no code with what they test."""
