"""The one simulated world: channels, how they move, and the receivers that read them."""
