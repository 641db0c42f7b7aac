"""The questions of `bmsd init`, and the configuration that the answers make."""
