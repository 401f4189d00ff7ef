"""One graph for every kind of travel: classes, modes, staying at home and listed routes.

Read `supernetwork.py` first, then `steps.py`.
"""
