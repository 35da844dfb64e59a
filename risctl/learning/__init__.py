"""Choosing patterns from readings, one at a time: the learner, its channel models, and the baselines."""
