"""The search on real equilibria: the leader's problem [MPEC] (3.3), and tolls outside T.

Read `problem.py` first, then `leader.py` and `beyond_goal_flow.py`, which both end in `search.py`.
"""
