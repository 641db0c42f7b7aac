"""Time, memory and latency."""
