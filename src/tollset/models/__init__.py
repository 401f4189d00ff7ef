"""Pyomo blocks, one family a file. They state mathematics and never call a solver."""

import lazy_loader

BLOCKS = "flows", "goals", "junctions", "leader", "objectives", "policies", "potentials"
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, BLOCKS)
