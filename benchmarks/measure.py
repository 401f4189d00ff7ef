"""What all cases share: the networks, the goals, and one way to recompute a gap."""

import os
import time
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

import tollset
from tollset import goals

FACTORS = {
    "Chicago-Sketch": {"toll_factor": 0.02, "distance_factor": 0.04},
    "Philadelphia": {"toll_factor": 0.055},
}


def network(name, **options):
    data = os.environ.get("TOLLSET_DATA")
    folder = Path(data) / name if data else tollset.fetch(name)
    return tollset.read_network(folder, **FACTORS.get(name, {}), **options)


def gap(net, flow, toll=0.0):
    """Excess cost over untolled total cost, by SciPy's Dijkstra rather than by any contestant."""
    count, cost = len(net.node_ids), net.cost(flow)
    price = cost + toll
    leave = np.where(net.through[net.tail], net.tail, net.tail + count)
    order = np.argsort(price)
    first = order[np.unique((leave * 2 * count + net.head)[order], return_index=True)[1]]
    ends = leave[first].astype(np.int32), net.head[first].astype(np.int32)
    graph = sparse.csr_array((price[first] + 1e-300, ends), shape=(2 * count, 2 * count))
    demand, least = net.demand, 0.0
    for origin in np.unique(demand.origin):
        distance = dijkstra(graph, indices=origin + count * (not net.through[origin]))
        pairs = slice(*np.searchsorted(demand.origin, [origin, origin + 1]))
        least += distance[demand.destination[pairs]] @ demand.volume[pairs]
    return float((price @ flow - least) / (cost @ flow))


def optimum(model):
    model.goals.optimum = goals.system_optimum(model)


def limits(net):
    """110% of the system optimum, on congestible links with over a quarter of the mean flow."""
    study = tollset.Study(net)
    optimum(study.model)
    flow = study.equilibrium().links.flow
    busy = (flow > flow.mean() / 4) & (net.delay.slope(net.capacity) > 0)
    return np.ceil(1.1 * flow[busy])


def limited(limit):
    return lambda model: model.goals.add_component("limit", goals.capacity(model, limit))


def timed(net, extend=None, travellers=None, **options):
    """Build the model and solve it. The time covers both, and the final check."""
    start = time.perf_counter()
    study = tollset.Study(net, **(travellers or {}))
    if extend:
        extend(study.model)
    built = time.perf_counter() - start
    result = study.solve(progress=False, **options)
    return study, result, figures(result, built)


def recomputed(result):
    """Beyond one class with fixed demand on plain links, the gap is that of tollset's own check."""
    links, network = result.links, result.network
    flow = links.flow.to_numpy()
    if len(result.turns) or len(result.areas) or "welfare_change" in result.summary:
        return result.summary["relative_gap"]
    if links.columns.str.startswith("flow_").any() or not np.allclose(
        network.cost(flow), links.cost
    ):
        return result.summary["relative_gap"]
    return gap(network, flow, links.toll.to_numpy())


def figures(result, more_seconds=0.0):
    history = result.history
    first_stage = history[history.stage == "equilibrium"]
    return {
        "seconds": result.summary["solve_seconds"] + more_seconds,
        "gap": recomputed(result),
        "remark": "" if result.status == "solved" else result.status,
        "curve": [list(first_stage.seconds + more_seconds), list(first_stage.gap)],
    }


def warm_up():
    """Compile or load the common kernels, and import what a first solve imports."""
    town = tollset.example("town")
    timed(town, limited(limits(town)))
