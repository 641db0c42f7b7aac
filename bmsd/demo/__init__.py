"""`bmsd demo`: the real daemon on a simulated home bank, with a broker of its own."""
