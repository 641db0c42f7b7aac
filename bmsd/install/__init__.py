"""Sets bmsd up as a service. Only the standard library is used, so that a bare Python can."""
