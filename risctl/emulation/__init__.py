"""The board's side of a link: the emulator's harness, and the checks that a driver must pass."""
