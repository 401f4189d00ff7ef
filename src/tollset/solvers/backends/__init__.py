"""HiGHS, Ipopt and any solver that Pyomo drives, behind one interface.

Read `adapter.py` first.
"""
