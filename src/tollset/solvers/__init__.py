"""Drivers and solver adapters. They solve blocks and never read a file."""
