"""All saving and resuming. The rest of the daemon knows only `store.StateStore`."""
