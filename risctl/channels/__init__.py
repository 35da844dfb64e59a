"""Channel estimates and the places they come from."""
