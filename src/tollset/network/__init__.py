"""Arrays, ids, demand, delay functions, shortest paths and route storage. Knows no Pyomo."""
