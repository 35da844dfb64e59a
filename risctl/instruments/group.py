"""Where `MeterGroup` was in an earlier release, for programs that import it from here."""

from risctl import MeterGroup

__all__ = ["MeterGroup"]
