"""Log readers: `formats` turns files into tables, and the rest turns tables into samples."""
