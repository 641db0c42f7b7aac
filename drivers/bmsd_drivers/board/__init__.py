"""Hardware on the computer's own pins."""
