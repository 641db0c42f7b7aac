"""The figures on the machine itself, with no broker or page: `bmsd status` and the log."""
