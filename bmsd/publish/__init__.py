"""MQTT, Home Assistant and the status page."""
