"""A Pyomo model read into arrays: costs, goals and their exact derivatives.

Read `compilation.py` first.
"""
