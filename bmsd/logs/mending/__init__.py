"""The stages that make a table's numbers into samples, each over a stream of blocks."""
