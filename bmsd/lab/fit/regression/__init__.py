"""From tracks to the model's parameters."""
