"""Readers and writers, one format a file, and the scenario schema."""
