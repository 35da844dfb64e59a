"""The running daemon, and nothing else."""
