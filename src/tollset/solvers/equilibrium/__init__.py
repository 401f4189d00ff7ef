"""The first stage, [TAP-VIP-SC-F]: the side-constrained equilibrium f* (5.2.1 and 5.2.3).

Read `multipliers.py` first, then `side_constrained.py`.
"""
