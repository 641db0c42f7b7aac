"""How close the estimates and the model come to the truth."""
