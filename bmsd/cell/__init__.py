"""The cell model, the cell file and the built-in cells."""
