"""The commands that fit, tune, train and measure."""
