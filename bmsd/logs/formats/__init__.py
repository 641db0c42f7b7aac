"""From files to tables, one module for each format."""
