"""Solve one study for many values of its limits, demand or policy."""
