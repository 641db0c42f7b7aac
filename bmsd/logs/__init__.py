"""Log readers and the recorder."""
