"""Battery state of charge, with an honest uncertainty."""
