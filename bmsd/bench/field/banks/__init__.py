"""Simulated LFP banks in service. They share no code or curve with the rest of bmsd."""
