"""What the battery has been through: plots, daily totals and events, kept across restarts."""
