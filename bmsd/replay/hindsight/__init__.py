"""The SOC with hindsight: what later full charges and later evidence say of earlier hours."""
