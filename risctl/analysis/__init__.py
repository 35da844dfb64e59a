"""Simulated experiments, and statistics of replays. No I/O."""
