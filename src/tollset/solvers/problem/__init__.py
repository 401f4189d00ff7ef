"""A Pyomo model read into arrays: costs, goals and their exact derivatives.

Read `reading.py` first.
"""
