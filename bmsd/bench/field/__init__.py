"""Accuracy on batteries in service, real and simulated: `bmsd bench field`."""
