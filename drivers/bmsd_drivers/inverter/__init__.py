"""What carries the limits to an inverter: CAN frames, or JSON for a Victron GX."""
