"""The restricted master of 5.2.1: the augmented Lagrangian's minimum over the known routes.

Read `newton.py` first. `native.py` takes its steps without a solver.
"""
