"""Rules, debouncing and latches: in force with or without a charger."""
