"""Folders, archives and writers that never leave half a result.

Read `writers.py` first.
"""
