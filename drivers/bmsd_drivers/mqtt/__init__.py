"""Sources that listen to an MQTT broker."""
