"""Search graphs, shortest paths and route storage, in compiled kernels.

Read `graph.py` first, then `routes.py` and `shortest.py`.
"""
