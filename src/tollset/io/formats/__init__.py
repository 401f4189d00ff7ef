"""One file a format. Each turns its files into the tables of `tables/`.

Read `tntp.py` first.
"""
