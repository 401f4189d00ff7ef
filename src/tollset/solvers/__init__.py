"""The drivers, which solve the blocks of `models/` and never read a file.

`equilibrium/` finds f*, `tolls/` the tolls for it, and `bilevel/` the leader's decisions. The
files beside them judge what those find. Read `verdict.py` first, then `check.py`.
"""
