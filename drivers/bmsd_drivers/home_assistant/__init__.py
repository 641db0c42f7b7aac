"""Entities of Home Assistant, over its WebSocket API."""
