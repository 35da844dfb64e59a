"""Showing a pattern and asking a meter: one loop, and the measurements that use it."""
