"""What ZeroMQ carries, and its endpoints and keys."""
