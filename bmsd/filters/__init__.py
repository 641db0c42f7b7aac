"""SOC estimators: the default one, and the papers' in `kalman` and `learned`."""
