"""The daemon's control socket, its commands, and holds."""
