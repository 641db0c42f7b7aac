"""The loop around the pipeline: configuration, saved state, recorder and systemd."""
