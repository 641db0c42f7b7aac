"""SOC estimators, one file for each family."""
