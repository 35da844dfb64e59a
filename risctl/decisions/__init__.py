"""From a channel to a pattern, within a budget. The daemon and replay share this."""
