"""`bmsd demo`: the real daemon on a simulated cell, with a broker of its own."""
