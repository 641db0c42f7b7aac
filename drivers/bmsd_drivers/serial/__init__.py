"""Sources and outputs on a serial port."""
