"""Generated towns: the shipped example, and the grids that show how time and memory grow.

python benchmarks/towns.py src/tollset/examples/town
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd


def town(side, zones, seed=7):
    """Tables of links, nodes and demand: jittered streets, arterials, a river and a busy centre."""
    random = np.random.default_rng(seed)
    row, column = np.divmod(np.arange(side * side), side)
    points = 0.6 * (np.column_stack([column, row]) + random.uniform(-0.22, 0.22, (side**2, 2)))
    nodes = pd.DataFrame({"node": np.arange(side**2) + 1, "x": points[:, 0], "y": points[:, 1]})
    links = []
    for node in range(side**2):
        for other, lane in (node + 1, row[node]), (node + side, column[node]):
            crosses_river = other == node + side and row[node] == 1
            arterial = lane % 4 == 1
            if other >= side**2 or (other == node + 1 and column[node] == side - 1):
                continue
            if crosses_river and not arterial:
                continue
            length = np.linalg.norm(points[node] - points[other])
            speed, capacity = (50, 1500) if arterial else (30, 600)
            for ends in (node, other), (other, node):
                links.append((ends[0] + 1, ends[1] + 1, capacity, length, 60 * length / speed))
    links = pd.DataFrame(links, columns=["from", "to", "capacity", "length", "free_time"])

    homes = np.sort(random.choice(side**2, zones, replace=False))
    from_centre = np.linalg.norm(points[homes] - points.mean(axis=0), axis=1) / (0.6 * side)
    jobs = 1 + 4 * np.exp(-((from_centre / 0.22) ** 2))
    apart = np.linalg.norm(points[homes, None] - points[homes], axis=2) / (0.6 * side)
    trips = jobs * np.exp(-apart) * (apart > 0)
    origin, destination = np.nonzero(trips)
    volume = 2400 * side * trips[origin, destination] / trips.sum()
    demand = {"origin": homes[origin] + 1, "destination": homes[destination] + 1, "volume": volume}
    return links.assign(b=0.15, power=4).round(3), nodes.round(3), pd.DataFrame(demand).round(2)


if __name__ == "__main__":
    for name, table in zip(("links", "nodes", "demand"), town(11, 36), strict=True):
        table.to_csv(Path(sys.argv[1]) / f"{name}.csv", index=False)
