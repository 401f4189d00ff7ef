"""The second stage, [TOP]: the best tolls in P ∩ T for a given f* (5.2.4).

Read `model.py` first, then `cutting.py` and `phases.py`.
"""
