"""What the hardware is: a board's mounting, the surface, patterns and their files."""
