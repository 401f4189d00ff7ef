"""From a scenario file to a study. A scenario is data, and never runs code."""
