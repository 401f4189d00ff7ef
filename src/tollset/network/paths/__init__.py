"""Search graphs, shortest paths and route storage, in compiled kernels.

Read `routes.py` first, then `shortest.py`.
"""
