"""Where `Learner` was in an earlier release, for programs that import it from here."""

from risctl import Learner

__all__ = ["Learner"]
