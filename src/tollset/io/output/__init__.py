"""Folders, archives and writers that never leave half a result.

Read `folder.py` first.
"""
