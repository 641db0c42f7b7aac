"""From logs to tracks: stretches of one cell whose SOC is known."""
