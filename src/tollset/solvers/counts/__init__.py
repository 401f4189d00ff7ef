"""A model held against counts: what it gives for them, which contradict each other, and a fit."""
