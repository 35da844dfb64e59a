"""Profiles: what each state of a device reflects."""
