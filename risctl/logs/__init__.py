"""Files of channels and of readings."""
