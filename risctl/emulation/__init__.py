"""The board's side of a link: the emulator's harness, a simulated receiver, and the checks that a driver must pass."""
