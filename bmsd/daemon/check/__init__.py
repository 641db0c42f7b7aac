"""What `bmsd check --probe` reads from a source, and makes of it."""
