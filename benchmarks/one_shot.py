"""The textbook formulations, each handed to a solver in one piece. Times cover the solver alone."""

import time

import numpy as np
import pyomo.environ as pyo
from measure import gap, limited, limits, network, optimum
from scipy import sparse
from scipy.optimize import linprog

import tollset
from tollset.solvers.backends.factory import adapter
from tollset.solvers.runtime import Monitor


def node_conservation(name, time_limit):
    """The equilibrium with limits as one origin-based nonlinear program, by Ipopt."""
    net = network(name)
    m = tollset.Study(net).model
    limited(limits(net))(m)
    m.conservation, m.beckmann = tollset.flows.node_form(m), tollset.potentials.beckmann(m)
    clock = Monitor(time_limit)
    outcome = adapter(tollset.Solver("ipopt", {"tol": 1e-8})).solve(m, clock)
    if not outcome.has_solution:
        return {"seconds": clock.seconds, "remark": "unfinished"}
    return {
        "seconds": clock.seconds,
        "remark": f"flows only; Beckmann {pyo.value(m.beckmann):,.1f}",
    }


def node_potentials(name, time_limit):
    """Least revenue at the system optimum as one LP in tolls and node potentials, by HiGHS."""
    study = tollset.Study(net := network(name))
    optimum(study.model)
    flow = study.equilibrium(gap=1e-11).links.flow.to_numpy()
    graph, cost, links = net.graph, net.cost(flow), len(flow)
    ones, arcs, shape = np.ones(links), np.arange(links), (links, graph.node_count)
    rise = sparse.csr_array((ones, (arcs, graph.head)), shape) - sparse.csr_array(
        (ones, (arcs, graph.tail)), shape
    )
    every = sparse.eye_array(graph.origin_count)
    tolls = sparse.vstack([-sparse.eye_array(links)] * graph.origin_count)
    paid = np.zeros((graph.origin_count, graph.node_count))
    np.add.at(paid, (graph.origin, graph.exit_node), graph.demand)
    np.add.at(paid, (graph.origin, graph.source_node[graph.origin]), -graph.demand)
    rows = sparse.vstack(
        [sparse.hstack([tolls, sparse.kron(every, rise)]), np.append(flow, -paid)[None]]
    )
    room = np.append(np.tile(cost, graph.origin_count), (1e-10 - 1) * cost @ flow)
    bounds = [(0, None)] * links + [(None, None)] * paid.size
    start = time.perf_counter()
    found = linprog(
        np.append(flow, 0 * paid), rows, room, bounds=bounds, options={"time_limit": time_limit}
    )
    seconds = time.perf_counter() - start
    if not found.success:
        return {"seconds": seconds, "remark": "unfinished"}
    toll = np.maximum(found.x[:links], 0)
    return {
        "seconds": seconds,
        "gap": gap(net, flow, toll),
        "remark": f"tolls only; revenue {found.fun:,.1f}",
    }
