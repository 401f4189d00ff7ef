"""The most likely route flows: those of greatest entropy among all that fit an equilibrium (6.5.1).

Read `split.py` first, then `bushes.py`.
"""
