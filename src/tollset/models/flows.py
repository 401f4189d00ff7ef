"""The polytope F of demand-feasible link flows (Section 2), in two forms.

Either form, with an objective from `potentials`, is a whole assignment model for any Pyomo solver.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.var import VarData

from tollset.errors import ModelError
from tollset.models.base import Expression, Model, whole
from tollset.network.network import LinkRef
from tollset.network.paths.routes import Routes
from tollset.typed import typed

__all__ = ["add_routes", "node_form", "route_form"]


@typed
def route_form(model: Model) -> Model:
    """f = Δh, Γᵀh = d, h >= 0, over the routes that `add_routes` has added so far.

    Args:
        model: the model of a study with one class and fixed demand.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> m = study.model
    >>> m.polytope = tollset.flows.route_form(m)
    >>> tollset.flows.add_routes(m.polytope, [[1, 3], [2, 5]])
    >>> m.objective = tollset.potentials.beckmann(m)
    >>> tollset.Solver("highs").solve(m), round(m.flow[1].value, 4)
    ('optimal', 3.0)
    """
    _require_one_class(model)
    block = route_polytope(dict(enumerate(model.flow.values())))
    block.network = model.network
    # Until a pair has a route, its demand makes the model infeasible rather than vanishing.
    block.nothing = pyo.Var(bounds=(0, 0))
    for pair, demand in enumerate(model.network.graph.demand.tolist()):
        block.meets_demand[pair] = block.nothing == demand
    return block


@typed
def add_routes(block: Model, routes: Iterable[Iterable[LinkRef]]) -> None:
    """Add a variable h_r for each route.

    Args:
        block: one that `route_form` has made.
        routes: each as its links in order, such as `result.routes.links`.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> m = study.model
    >>> m.polytope = tollset.flows.route_form(m)
    >>> tollset.flows.add_routes(m.polytope, [[1, 4, 5]])
    >>> len(m.polytope.route_flow)
    1
    """
    add_columns(block, block.network.routes(routes), block.network.graph.demand.tolist())


def route_polytope(
    loads: Mapping[int, Expression],
    load_names: Sequence[Hashable] | None = None,
    pair_names: Sequence[Hashable] | None = None,
) -> Model:
    """f = Δh, Γᵀh = d, h >= 0 without a column, given the term for f at each load's position.

    Rows are indexed by position, unless there are names for the positions.
    """
    block = pyo.Block(concrete=True)
    block.loads = dict(loads.items())
    block.load_name = {a: a if load_names is None else load_names[a] for a in block.loads}
    block.pair_names = pair_names
    block.route_flow = pyo.VarList(doc="h")
    block.meets_demand = pyo.Constraint(pyo.Any, doc="Γᵀh = d")
    block.loads_link = pyo.Constraint(pyo.Any, doc="f = Δh")
    for a, name in block.load_name.items():
        block.loads_link[name] = block.loads[a] == 0
    block.on_link, block.of_pair = defaultdict(list), defaultdict(list)
    return block


def add_columns(block: Model, routes: Routes, demand: Sequence[Expression]) -> list[VarData]:
    """Add a variable for each route, and return them. `demand` is d."""
    columns, loads = [], routes.incidence()
    for r, pair in enumerate(routes.pair.tolist()):
        columns.append(h := block.route_flow.add())
        h.setlb(0)
        block.of_pair[pair].append(h)
        span = slice(*loads.indptr[r : r + 2])
        for a, weight in zip(loads.indices[span].tolist(), loads.data[span].tolist(), strict=True):
            block.on_link[a].append(h if weight == 1 else weight * h)
    for pair in np.unique(routes.pair).tolist():
        name = pair if block.pair_names is None else block.pair_names[pair]
        block.meets_demand[name] = pyo.quicksum(block.of_pair[pair]) == demand[pair]
    for a in np.unique(loads.indices).tolist():
        block.loads_link[block.load_name[a]] = block.loads[a] == pyo.quicksum(block.on_link[a])
    return columns


@typed
def node_form(model: Model) -> Model:
    """Each origin's flow is conserved at every node, and the origins' flows add up to f.

    This form allows flow on cycles. It equals the route form unless a cycle is negative.

    Args:
        model: the model of a study with one class and fixed demand.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> m = study.model
    >>> m.conservation, m.objective = tollset.flows.node_form(m), tollset.potentials.beckmann(m)
    >>> tollset.Solver("highs").solve(m), round(m.flow[4].value, 4)
    ('optimal', 2.0)
    """
    _require_one_class(model)
    graph, flow = model.network.graph, list(model.flow.values())
    origins, arcs = range(graph.origin_count), range(graph.arc_count)
    block = pyo.Block(concrete=True)
    block.origin_flow = x = pyo.Var(origins, arcs, within=pyo.NonNegativeReals)
    block.starting = pyo.Var(range(len(graph.source_node)), within=pyo.NonNegativeReals)
    block.ending = pyo.Var(range(len(graph.exit_node)), within=pyo.NonNegativeReals)
    block.meets_demand, block.conserves = pyo.ConstraintList(), pyo.ConstraintList()
    for o in origins:
        surplus = defaultdict(list)
        for a in arcs:
            surplus[graph.head[a]].append(x[o, a])
            surplus[graph.tail[a]].append(-x[o, a])
        for s in range(*graph.source_start[o : o + 2]):
            surplus[graph.source_node[s]].append(block.starting[s])
        for pair in range(*graph.pair_start[o : o + 2]):
            exits = range(*graph.exit_start[pair : pair + 2])
            block.meets_demand.add(sum(block.ending[e] for e in exits) == graph.demand[pair])
            for e in exits:
                surplus[graph.exit_node[e]].append(-block.ending[e])
        for terms in surplus.values():
            block.conserves.add(pyo.quicksum(terms) == 0)
    block.loads_link = pyo.Constraint(
        arcs, rule=lambda _, a: flow[a] == pyo.quicksum(x[o, a] for o in origins)
    )
    return block


def _require_one_class(model: Model) -> None:
    s = whole(model).supernetwork
    if s.graph.loading is not None or s.graph.choice_count or s.parts:
        raise ModelError(
            "this form of F is for one class with fixed demand, and no periods, listed routes, "
            "turns or areas"
        )
