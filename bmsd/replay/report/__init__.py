"""`bmsd report`: a log is surveyed once, judged, and put into an owner's words on one page."""
