"""Meters: whatever gives a reading for the pattern now showing."""
