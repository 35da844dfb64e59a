"""The maths of choosing states. No I/O."""
