"""What `Client.track` takes and gives, under its public name."""

from risctl.measuring.tracking import Progress, Tracked, track

__all__ = ["Progress", "Tracked", "track"]
