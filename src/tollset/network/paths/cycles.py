"""Negative costs: node potentials by Bellman and Ford, and the cycles that stand in their way."""

from dataclasses import dataclass

import numpy as np

from tollset.network.arrays import Floats, Ints
from tollset.network.paths.graph import Graph
from tollset.network.paths.kernels import kernel

# Relative to the largest subsidy. A cycle that gains less than this is rounding error.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Reweighting:
    """`cost + lift + potential[tail] - potential[head]` is nowhere negative.

    `lift` is zero except on `cycles`, the negative cycles, which it raises to a cost of zero.
    """

    potential: Floats
    lift: Floats
    cycles: list[Ints]


def reweight(graph: Graph, cost: Floats) -> Reweighting:
    potential, lifted = np.zeros(graph.node_count), cost.copy()
    cycles: list[Ints] = []
    if (lowest := cost.min(initial=0)) < 0:
        arrival = np.full(graph.node_count, -1)
        ends = graph.tail, graph.head
        while len(entries := _relax(*ends, lifted, potential, arrival, -lowest * ROUNDING)):
            for node in entries:
                cycle = [arrival[node]]
                while graph.tail[cycle[-1]] != node:
                    cycle.append(arrival[graph.tail[cycle[-1]]])
                arcs = np.array(cycle[::-1])
                arrival[graph.head[arcs]] = -1
                if (total := lifted[arcs].sum()) < 0:
                    subsidy = np.minimum(lifted[arcs], 0)
                    lifted[arcs] -= total * subsidy / subsidy.sum()
                    cycles.append(arcs)
    return Reweighting(potential, lifted - cost, cycles)


@kernel
def _relax(
    tail: Ints, head: Ints, cost: Floats, potential: Floats, arrival: Ints, tolerance: float
) -> Ints:
    """Lower potentials until they settle, or return one node of each cycle in `arrival`."""
    size = len(potential)
    entries, found, changed = np.empty(size, np.int64), 0, True
    while changed and not found:
        changed = False
        for a in range(len(tail)):
            if potential[tail[a]] + cost[a] < potential[head[a]] - tolerance:
                potential[head[a]], arrival[head[a]] = potential[tail[a]] + cost[a], a
                changed = True
        visitor = np.zeros(size, np.int64)
        for start in range(size):
            node = start
            while not visitor[node] and arrival[node] >= 0:
                visitor[node] = start + 1
                node = int(tail[arrival[node]])
            if visitor[node] == start + 1:
                entries[found] = node
                found += 1
    return entries[:found]
