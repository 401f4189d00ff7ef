"""The drivers, which solve the blocks of `models/` and never read a file.

`equilibrium/` finds f*, `tolls/` the tolls for it, and `bilevel/` the leader's decisions.
`certify/` judges what those find. Read `solve.py` first, then `outer_loop.py`.
"""
