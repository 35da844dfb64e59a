"""The page for the bench, served by an ordinary client of the daemon."""
