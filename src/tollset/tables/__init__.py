"""Text, cells, columns and units: tables that remember where each value came from.

Read `table.py` first.
"""
