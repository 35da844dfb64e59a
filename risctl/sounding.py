"""What `Client.sound` takes and gives, under its public name."""

from risctl.measuring.sounding import Sounding, sound

__all__ = ["Sounding", "sound"]
