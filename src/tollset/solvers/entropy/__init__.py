"""The most likely route flows: those of greatest entropy among all that fit an equilibrium (6.5.1).

Read `likeliest.py` first, then `split.py` and `bushes.py`.
"""
