"""Sources and outputs on a CAN bus."""
