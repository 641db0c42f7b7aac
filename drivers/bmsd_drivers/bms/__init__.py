"""BMSes that answer requests on a serial port."""
