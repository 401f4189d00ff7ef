"""Road networks as arrays, with their demand and delay functions. Knows no Pyomo.

Read `network.py` first. `paths/` searches graphs, and `supernetwork/` extends them.
"""
