"""One file of pure functions for each maker. None builds a request that changes a setting."""
