"""Closing the loop from a receiver's readings. Only `loop.py` has a thread or a clock; the rest is given its times."""
