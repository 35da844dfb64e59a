"""What `Client.sweep` takes and gives, under its public name."""

from risctl.measuring.sweeping import Codebook, Swept, sweep

__all__ = ["Codebook", "Swept", "sweep"]
