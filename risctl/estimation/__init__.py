"""The maths of finding the channel from a whole set of readings, or from geometry. No I/O."""
