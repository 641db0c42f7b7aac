"""What the daemon needs of Linux and systemd."""
