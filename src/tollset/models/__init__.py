"""Pyomo blocks, one family a file. They state mathematics and never call a solver."""
