"""The read-only status page, with its JSON routes and metrics."""
