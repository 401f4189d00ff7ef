"""The leader's problem [MPEC] (3.3): descent over decisions, with an equilibrium at each.

Read `problem.py` first, then `leader.py`.
"""
