"""A BMS over Bluetooth LE, through aiobmsble."""
