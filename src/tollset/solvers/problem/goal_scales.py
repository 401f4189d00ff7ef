"""The size of each goal in its own units, against which it is judged met or missed.

It depends on the goal as stated and on its own links. No solver, and no traffic elsewhere, has a
say.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tollset.network.arrays import Floats, totals
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.side_constraints import row_norms
from tollset.solvers.problem.tolerances import ROUNDING, ZERO_LIMIT

# A limit counts as no more than this multiple of what flows have to make up.
MOST_CONSTANT = 100


def goal_scales(
    supernetwork: Supernetwork, functions: Functions, lower: Floats, upper: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """Each goal's scale, and the unit of each variable after the loads, which are at `values`.

    The scale is the size of the limit, on whichever side it is written. For a limit
    of zero it is what a typical flow adds to the goal: an average OD pair's trips or, for a curved
    goal, all of them, but no more than the link's capacity.
    """
    loads, constant = supernetwork.graph.load_count, functions.constants
    if not len(functions):
        return np.zeros(0), np.ones(len(values))
    one_pair, all_pairs = typical_loads(supernetwork)
    slopes = abs(functions.jacobian(np.append(all_pairs, values)))
    slopes.data[~np.isfinite(slopes.data)] = 0
    unit = _units(slopes[:, :loads], slopes[:, loads:])
    linear, curved = (
        row_norms(slopes @ sparse.diags_array(np.append(flow, unit * np.median(flow))), empty=0)
        for flow in (one_pair, all_pairs)
    )
    moved = np.minimum(abs(lower - constant), abs(upper - constant))
    stated = np.minimum(abs(lower), abs(upper))
    stated = np.where(np.isfinite(stated), stated, 0)
    # A curved goal can be far steeper at capacity than at its limit, so only rounding is zero.
    size = np.where(stated > 0, stated, moved)
    of_curved = np.where(np.isfinite(size) & (size > ROUNDING * curved), size, curved)
    is_zero = ~np.isfinite(moved) | (moved <= ZERO_LIMIT * np.maximum(linear, stated))
    of_linear = np.where(is_zero, linear, moved)
    # The limit as stated counts too, unless a constant on both sides makes up nearly all of it.
    of_linear = np.maximum(
        of_linear, np.where(of_linear > 0, np.minimum(stated, MOST_CONSTANT * of_linear), stated)
    )
    scale = np.where(functions.nonlinear, of_curved, of_linear)
    return np.where(scale > 0, scale, 1), unit


def typical_loads(supernetwork: Supernetwork) -> tuple[Floats, Floats]:
    """For each load, an average pair's trips and all trips on the roads connected with it."""
    network, pairs, index = supernetwork.roads, supernetwork.legs, supernetwork.index
    size = len(network.node_ids)
    roads = sparse.csr_array(
        (np.ones(len(network.tail)), (network.tail, network.head)), (size, size)
    )
    count, island = connected_components(roads, connection="weak")
    home = island[network.zones.node[network.zones.start[supernetwork.zones_on_roads()[0]]]]
    trips, served = totals(home, pairs.loads, count), np.bincount(home, minlength=count)
    capacity = np.where(network.capacity > 0, network.capacity, np.inf)
    found = []
    for flow, overall in (
        (trips / np.maximum(served, 1), pairs.loads.mean() if len(home) else 1),
        (trips, trips.sum() or 1),
    ):
        on_links = np.minimum(np.where(flow > 0, flow, overall)[island[network.tail]], capacity)
        on_loads = np.full(len(index), float(overall))
        on_loads[index.links] = on_links
        on_loads[index.roads] = on_loads[index.place_of]
        if supernetwork.routes is not None:
            on_loads[index.choices] = supernetwork.pairs.loads[index.choice_pair]
        found.append(on_loads)
    return found[0], found[1]


def _units(by_loads: sparse.csr_array, by_variables: sparse.csr_array) -> Floats:
    """How much of each variable offsets one vehicle, through the goals that link them."""
    unit, effect = np.zeros(by_variables.shape[1]), row_norms(by_loads, empty=0)
    entries = by_variables.tocoo()
    row, column, slope = (part[entries.data > 0] for part in (*entries.coords, entries.data))
    while (new := (unit[column] == 0) & (effect[row] > 0)).any():
        np.maximum.at(unit, column[new], effect[row[new]] / slope[new])
        np.maximum.at(effect, row[effect[row] == 0], (slope * unit[column])[effect[row] == 0])
    return np.where(unit > 0, unit, 1)
