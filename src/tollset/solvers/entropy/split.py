"""Of all equilibria under the same tolls the likeliest, and its route flows (6.5.2).

Those equilibria agree on every link whose cost rises with its flow. They may differ on links of
constant cost, and in how classes, modes and routes share a link. Every table and verdict takes the
one whose route flows have the greatest entropy, in which no goal and no warm start has a say:

    maximise -Σ h_r ln h_r  over the cheapest routes,  subject to  Γᵀh = d  and  M h = M h*.

M holds the quantities that must be matched. The solution is h_r = d_w exp(z_r) / Σ exp(z_s), where
z adds up one weight for each of them (Rossi, McNeil and Hendrickson 1989). Newton's method finds
the weights from the dual problem, and each of its loadings is one pass over the bushes.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from tollset.errors import SolverError
from tollset.network.arrays import (
    Flags,
    Floats,
    Ints,
    inner,
    members,
    offsets,
    owners,
    place_among,
    selection,
    totals,
)
from tollset.network.paths.kernels import kernel
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import tight_arcs
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.entropy.bushes import Acyclic, Alternatives, Bushes
from tollset.solvers.equilibrium.assignment import JUST_INSIDE, REFERENCE, Assigner
from tollset.solvers.problem.costs import Tolled
from tollset.solvers.problem.side_constraints import SideConstraints, row_norms
from tollset.solvers.problem.solution import Equilibrium, Start
from tollset.solvers.problem.tolerances import CONSERVATION, Accuracy, Stall

# Links that cost nothing can form cycles. An origin's simple paths within those are listed, up to
# this many steps.
MOST_UNFOLDED = 1_000_000
MOST_STEPS = 200
# Weights fall without end on routes that must be empty. The steps are damped by these shares of
# each weight's own error and of the largest.
OWN_DAMPING, DAMPING = 0.1, 0.1
# Each Newton step is solved to this share of the error, in at most so many conjugate gradients.
ROUGHNESS, MOST_GRADIENTS = 0.1, 100
# On a city the last digits hardly come. The search may end once this many steps have failed to
# halve an error that is within that of the equilibrium's own flows.
PATIENCE = 4
# The relative rounding of the dual objective.
NOISE = 1e-12


@dataclass(frozen=True, eq=False)
class Groups:
    """The travellers of one pair who make the same other choices. `route` is one that they use."""

    route: Ints
    pair: Ints
    last_arc: Ints
    trips: Floats

    @classmethod
    def of(cls, used: Routes, layer: Ints | None = None) -> "Groups":
        """`used` are the routes that carry trips. They go by their last arc, or else by `layer`."""
        last = used.arcs[used.start[1:] - 1].astype(np.int64)
        last = np.where(last >= used.graph.road_count, last, -1)
        kind = last + 1 if layer is None else layer
        _, first, group = np.unique((used.pair << 32) + kind, True, True)
        return cls(first, used.pair[first], last[first], totals(group, used.flow))


class Edges(NamedTuple):
    tail: Ints
    head: Ints
    arc: Ints

    def kept(self, keep: Flags) -> "Edges":
        return Edges(*(column[keep] for column in self))


def listed_bushes(routes: Routes, group: Ints, trips: Floats) -> Bushes:
    """A chain of edges for each route, from one root to the sink of its `group`."""
    steps, sink = len(routes.arcs), 1 + len(routes.arcs) + np.arange(len(trips))
    tail = np.arange(steps)
    tail[routes.start[:-1]] = 0
    ends = routes.start[1:][np.argsort(group, kind="stable")]
    entering = np.concatenate([[0], np.ones(steps, int), np.bincount(group, minlength=len(trips))])
    arc = np.append(routes.arcs, np.full(len(routes), -1))
    return _bushes(entering, np.append(tail, ends), arc, routes.graph.arc_count, sink, trips)


def cheapest_bushes(
    used: Routes, groups: Groups, cost: Floats, tolerance: float, allowed: Flags
) -> Bushes:
    """Of the `allowed` arcs, those within the tolerance of an origin's cheapest routes."""
    graph, root = used.graph, used.graph.node_count
    tight, exit_cost = tight_arcs(graph, cost, tolerance)
    tight &= allowed[: graph.road_count]
    route_start, group_start = (
        np.searchsorted(p, graph.pair_start) for p in (used.pair, groups.pair)
    )

    # A group leaves by its pair's cheapest exits with its own last arc, and by those that it uses.
    exits = members(graph.exit_start, groups.pair)
    owner = np.repeat(np.arange(len(groups.pair)), np.diff(graph.exit_start)[groups.pair])
    if graph.exit_arc is not None:
        own = graph.exit_arc[exits] == groups.last_arc[owner]
        exits, owner = exits[own], owner[own]
    if len(exits) > len(groups.pair):
        least = np.full(len(groups.pair), np.inf)
        np.minimum.at(least, owner, exit_cost[exits])
        last_road = used.arcs[used.start[1:] - 1 - (graph.exit_arc is not None)]
        drives = np.diff(used.start) > (graph.exit_arc is not None)
        taken = place_among(
            (used.pair[drives] << 32) + graph.head[last_road[drives]],
            (groups.pair[owner] << 32) + graph.exit_node[exits],
        )
        kept = (taken >= 0) | (exit_cost[exits] <= least[owner] + tolerance)
        exits, owner = exits[kept], owner[kept]
    exit_start = np.searchsorted(owner, group_start)

    parts, count = [], 0
    for origin in range(graph.origin_count):
        arcs = used.arcs[slice(*used.start[route_start[origin : origin + 2]])]
        tight[origin, arcs[arcs < graph.road_count]] = True
        road, sources = np.flatnonzero(tight[origin]), graph.sources_of(origin)
        own = slice(*exit_start[origin : origin + 2])
        first, last = group_start[origin : origin + 2]
        # The root follows the graph's nodes, and the sinks follow the root.
        tails = graph.tail[road], np.full(len(sources), root), graph.exit_node[exits[own]]
        heads = graph.head[road], sources, root + 1 + owner[own] - first
        of_edges = road, np.full(len(sources), -1), groups.last_arc[owner[own]]
        edges = Edges(*map(np.concatenate, (tails, heads, of_edges)))
        sinks = root + 1 + np.arange(last - first)
        entering, tail, arc, place = _in_order(_acyclic(edges, root), root, sinks)
        parts.append((entering, tail + np.uint32(count), arc, place + count))
        count += len(entering)
    entering, tail, arc, sink = (np.concatenate(column) for column in zip(*parts, strict=True))
    return _bushes(entering, tail, arc, graph.arc_count, sink, groups.trips)


def _bushes(entering: Ints, tail: Ints, arc: Ints, arcs: int, sink: Ints, trips: Floats) -> Bushes:
    edges = Acyclic(offsets(entering), tail.astype(np.uint32, copy=False))
    share = edges.logit(np.zeros(len(tail)))[0]
    return Bushes(edges, arc.astype(np.int32, copy=False), arcs, sink, trips, share)


def _acyclic(edges: Edges, root: int) -> Edges:
    """A graph without cycles whose paths from the root are the simple paths of this one."""
    size = int(max(edges.head.max(), root)) + 1
    while True:
        # No simple path turns straight back, or returns to its only start. Most cycles are such.
        before = np.full(size, -1)
        before[edges.head] = edges.tail
        before[np.bincount(edges.head, minlength=size) > 1] = -1
        useless = (before[edges.tail] == edges.head) | (edges.tail == edges.head)
        if len(starts := edges.head[edges.tail == root]) == 1:
            useless |= (edges.head == starts[0]) & (edges.tail != root)
        if not useless.any():
            break
        edges = edges.kept(~useless)
    ends = edges.tail.astype(np.int32), edges.head.astype(np.int32)
    joined = sparse.csr_array((np.ones(len(edges.arc)), ends), shape=(size, size))
    count, component = connected_components(joined, connection="strong")
    if count == size:
        return edges
    return _unfolded(edges, component[edges.tail] == component[edges.head], size)


def _unfolded(edges: Edges, on_cycle: Flags, size: int) -> Edges:
    """Each way into a set of cycles gets a tree of simple paths, with a way out at each node."""
    onward = defaultdict(list)
    for tail, head, arc in zip(*(column.tolist() for column in edges.kept(on_cycle)), strict=True):
        onward[tail].append((head, arc))
    rest, added, entry = edges.kept(~on_cycle), [], np.arange(size)
    entered = np.bincount(rest.head, minlength=size) > 0
    for node in sorted(filter(entered.__getitem__, onward)):
        waiting: list[tuple[int, tuple[int, ...]]] = [(size, (node,))]
        entry[node], size = size, size + 1
        while waiting:
            copy, path = waiting.pop()
            added.append((copy, path[-1], -1))
            for head, arc in onward[path[-1]]:
                if head not in path:
                    added.append((copy, size, arc))
                    waiting.append((size, (*path, head)))
                    size += 1
            if len(added) > MOST_UNFOLDED:
                raise SolverError("the links that cost nothing form too many cycles to follow")
    more = np.array(added, np.int64).reshape(-1, 3).T
    return Edges(*map(np.append, (rest.tail, entry[rest.head], rest.arc), more))


def _in_order(edges: Edges, root: int, sinks: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """The nodes between root and sinks, with each tail before its head.

    Returns the number of edges into each, those edges' tails and arcs, and the sinks' places.
    """
    by_head = np.argsort(edges.head, kind="stable")
    start = offsets(np.bincount(edges.head, minlength=max(root, edges.tail.max()) + 1))
    place = np.full(len(start) - 1, -1)
    entering, kept = np.empty(len(place), np.int32), np.empty(len(by_head), np.int64)
    nodes, count = _sort(start, edges.tail[by_head], root, sinks, place, entering, kept)
    kept = by_head[kept[:count]]
    tail, arc = place[edges.tail[kept]].astype(np.uint32), edges.arc[kept].astype(np.int32)
    return entering[:nodes].copy(), tail, arc, place[sinks]


@kernel
def _sort(
    start: Ints, tail: Ints, root: int, sinks: Ints, place: Ints, entering: Ints, kept: Ints
) -> tuple[int, int]:
    """Depth first from the sinks backwards. A node gets a place if the root leads to it."""
    cursor, stack = start[:-1].copy(), np.empty(len(place), np.int64)
    place[root], entering[0], nodes, count = 0, 0, 1, 0
    seen = place >= 0
    for sink in sinks:
        stack[0], depth = sink, 1
        while depth:
            node = stack[depth - 1]
            if cursor[node] < start[node + 1]:
                before = tail[cursor[node]]
                cursor[node] += 1
                if not seen[before]:
                    seen[before], stack[depth] = True, before
                    depth += 1
                continue
            depth, first = depth - 1, count
            for e in range(start[node], start[node + 1]):
                if place[tail[e]] >= 0:
                    kept[count] = e
                    count += 1
            if count > first:
                place[node], entering[nodes] = nodes, count - first
                nodes += 1
    return nodes, count


@dataclass(frozen=True, eq=False)
class RouteSplit:
    """The bushes with their shares, and the OD pair, class and period of each of their groups.

    `error` is the most by which they miss a link's flow, if that is more than rounding.
    """

    bushes: Bushes
    pair: Ints
    layer: Ints
    period: Ints
    error: float = 0.0

    def caveat(self) -> str:
        return f" They add up to each link's flow to within {self.error:.2g}." * (self.error > 0)


def most_likely_split(
    state: Equilibrium, accuracy: Accuracy, matched: sparse.csr_array
) -> RouteSplit:
    """The `matched` rows over the loads stay as they are.

    So do other choices than the route, because travellers are grouped by those.
    """
    supernetwork, routes, flow = state.supernetwork, state.routes, state.flow
    used, graph = routes.select((routes.flow > 0) & (np.diff(routes.start) > 0)), routes.graph
    by_last_arc = supernetwork.routes is None or supernetwork.has_unique_routes
    layers = len(supernetwork.index.layers)

    def copy_of(own: Routes) -> Ints:
        return supernetwork.period_of(own) * layers + supernetwork.class_of(own)

    groups = Groups.of(used, None if by_last_arc else copy_of(used))
    pair, copy = groups.pair, copy_of(used)[groups.route]
    labels = pair, copy % layers, copy // layers
    if supernetwork.has_unique_routes or not len(used):
        return RouteSplit(listed_bushes(used, np.argsort(groups.route), groups.trips), *labels)

    cost = state.generalised_cost
    trip_cost = state.costs.total(flow) / graph.demand.sum()
    tolerance = accuracy.tie * trip_cost
    empty = (abs(matched) @ flow == 0) @ abs(matched)
    if (listed := supernetwork.routes) is None:
        bushes = cheapest_bushes(used, groups, cost, tolerance, graph.on_arcs(empty) == 0)
    else:
        tied = (listed.above_least(cost) <= tolerance) & (listed.costs(empty) == 0)
        usable = used.merge(listed.select(tied), used.flow > 0)
        group = place_among(pair << 32 | copy, usable.pair << 32 | copy_of(usable))
        bushes = listed_bushes(usable.select(group >= 0), group[group >= 0], groups.trips)

    by_arc = sparse.csr_array(graph.on_arcs(matched.T))
    choice = Alternatives.of(bushes, graph.arc_key)
    target = matched @ used.loads() - choice.fixed @ by_arc
    exact = CONSERVATION * groups.trips.sum()
    most = flow[supernetwork.index.links].max()
    weights, error = _fit(choice, choice.arcs @ by_arc, target, exact, accuracy.flow_error * most)
    # Where routes must be empty the last digits come slowly. The split states what it lacks.
    if not error <= max(accuracy.near_miss * most, exact):
        raise SolverError("the most likely route flows did not converge")
    return RouteSplit(bushes.weighted(by_arc @ weights), *labels, error if error > exact else 0.0)


def reported_rows(state: Equilibrium, goals: SideConstraints) -> sparse.csr_array:
    """The links, the payers of each toll, and the goals that count single classes or routes."""
    index, jacobian = state.supernetwork.index, goals.functions.jacobian(state.flow)
    finer = jacobian[abs(jacobian) @ (index.vector(index.links, 1) == 0) > 0]
    payers = state.supernetwork.toll_points.payers[state.toll != 0]
    scaled = sparse.diags_array(1 / row_norms(finer)) @ finer
    return sparse.vstack([selection(index.links, len(state.flow)), scaled, payers], format="csr")


def _fit(
    choice: Alternatives, rows: sparse.csr_array, target: Floats, exact: float, enough: float
) -> tuple[Floats, float]:
    """The weights at which the stretches' flows, times their `rows`, meet the target; the error."""
    edges, stretch, count, columns = choice.edges, choice.stretch, rows.shape[0], rows.T.tocsr()
    squares = columns.power(2)

    def loading(weights: Floats) -> tuple[Floats, float]:
        share, logsum = edges.logit((rows @ weights)[stretch])
        return share, inner(choice.demand, logsum) - inner(weights, target)

    weights, progress, caution = np.zeros(rows.shape[1]), Stall(0.5), 1.0
    share, dual = loading(weights)
    for steps in range(MOST_STEPS + 1):
        flow = edges.flows(share, choice.demand)
        error = columns @ totals(stretch, flow, count) - target
        worst = float(abs(error).max(initial=0))
        is_enough = progress.after(worst) >= PATIENCE and worst <= enough
        if is_enough or worst <= exact or steps == MOST_STEPS:
            break
        damping = caution * (OWN_DAMPING * abs(error) + DAMPING * worst)

        def hessian(
            vector: Floats, share: Floats = share, flow: Floats = flow, damping: Floats = damping
        ) -> Floats:
            change = choice.response(share, flow, rows @ vector)
            return np.asarray(columns @ change + damping * vector)

        variance = squares @ totals(stretch, flow * (1 - share), count)
        scale = sparse.diags_array(1 / (variance + damping))
        operator = LinearOperator(scale.shape, hessian, dtype=float)
        step, unsolved = cg(operator, -error, rtol=ROUGHNESS, maxiter=MOST_GRADIENTS, M=scale)
        # More damping makes the next system easier (Levenberg and Marquardt).
        caution = 2 * caution if unsolved else max(caution / 2, 1)
        while (trial := loading(weights + step))[1] > dual + NOISE * (abs(dual) + flow.sum()):
            step /= 2
        weights, (share, dual) = weights + step, trial
    return weights, worst


# On a network with more origins times links, the split takes longer than the equilibrium. Its links
# of constant cost are then split only if a toll, or something that is judged, is on one of them.
LARGE = 2_000_000


def likeliest(
    state: Equilibrium,
    assigner: Assigner,
    free: Flags,
    *kept: sparse.csr_array,
    near_ties: bool = False,
) -> Equilibrium:
    """Only the `free` loads change. The `kept` rows over them stay, held by queues or prices.

    With `near_ties`, routes that all but tie share their trips even where that exceeds the gap.
    """
    s, flow, routes = state.supernetwork, state.flow, state.routes
    if state.stop or not free.any():
        return state
    fixed = s.index.links[~free[s.index.links]]
    matched = sparse.vstack([selection(fixed, len(flow)), *kept], format="csr")
    split = most_likely_split(state, assigner.accuracy, matched)
    group, start, arcs, trips = split.bushes.paths()
    found = Routes.of(routes.graph, split.pair[group], start, arcs).carrying(trips)
    found = routes.merge(found, np.diff(routes.start) == 0).meeting_demand()
    if near_ties and not split.error:
        return replace(state, routes=found, flow=found.loads())
    # The split may match the link flows less closely than the gap asks for. A proximal term leads
    # back to the same flows, which the gap alone does not where costs hardly rise. Passengers who
    # delay cars make the costs asymmetric, and that term would then stall the steps.
    slope = s.index.vector(fixed, state.costs.total(flow) / (inner(flow, flow) or 1))
    slope *= not s.index.of_layers("road_share")[s.index.passengers].any()
    least = -np.maximum(state.costs.travel_cost(flow), 0) / 2
    held = _Held(Tolled(state.costs, state.toll_cost), flow, slope, least)
    # Flows are as well known at a tight gap as at a reference for the usual one.
    closer = min(REFERENCE * assigner.accuracy.gap / Accuracy.gap, REFERENCE) if split.error else 0
    closer = max(closer, JUST_INSIDE)
    with assigner.monitor.overtime(), assigner.monitor.muted():
        exact = assigner.equilibrium(
            state.costs, state.toll, Start(s, found), felt=held, closer=closer
        )
    return replace(state, routes=exact.routes, flow=exact.flow, stop=exact.stop)


@dataclass(frozen=True)
class _Held:
    """Costs with a pull towards a `flow`. It adds no less than `least`, so that no cycle pays."""

    costs: Tolled
    flow: Floats
    slope: Floats
    least: Floats

    def cost(self, flow: Floats) -> Floats:
        return self.costs.cost(flow) + np.maximum(self.slope * (flow - self.flow), self.least)

    def curvature(self, flow: Floats) -> Floats:
        return self.costs.curvature(flow) + self.slope


def free_loads(state: Equilibrium, judged: Flags | bool = False) -> Flags:
    """The loads in which the equilibria under these tolls may differ."""
    s, costs, free = state.supernetwork, state.costs, shared_loads(state.supernetwork)
    if s.has_unique_routes or not len(state.routes):
        return np.zeros(len(free), bool)
    # A cost that starts level rises all the same, so the slopes are taken at more traffic.
    more, index = state.flow + state.flow.mean(), s.index
    slopes = abs(costs.jacobian(more)).sum(axis=0) if len(costs.edited) else costs.curvature(more)
    links = index.links[_may_vary(s, slopes[index.links] == 0)]
    matters = index.place_of[(judged | (state.toll_cost != 0))[index.roads]]
    if s.graph.origin_count * s.graph.road_count <= LARGE or np.isin(links, matters).any():
        free[index.roads] |= np.isin(index.place_of, links)
    return free


def shared_loads(s: Supernetwork) -> Flags:
    """Those that the link flows leave open: of classes, modes, routes, and sites beyond links."""
    index, found = s.index, np.zeros(len(s.index), bool)
    on_roads = {layer.label for layer in index.layers if layer.links != ()}
    found[index.roads] = len(on_roads) > 1 or len(index.totals) > len(index.links)
    found[index.links], found[index.routes] = False, True
    return found & (not s.has_unique_routes)


def _may_vary(supernetwork: Supernetwork, flat: Flags) -> Flags:
    """Of the links of constant cost, those whose flow conservation does not fix."""
    network, size = supernetwork.roads, len(supernetwork.roads.node_ids)
    if not flat.any():
        return flat
    # A trip may use any node of its zone, so those count as one.
    place = np.arange(size)
    place[network.zones.node] = size + owners(network.zones.start)
    tail, head, size = place[network.tail], place[network.head], size + len(network.zones.ids)
    # No simple route turns back at a node with one link in and one out, to the same neighbour.
    back = np.full((2, size), -1)
    back[0, tail], back[1, head] = head, tail
    single = (np.bincount(tail, minlength=size) == 1) & (np.bincount(head, minlength=size) == 1)
    stub = single & (back[0] == back[1]) & (np.bincount(place, minlength=size) == 1)
    stub &= not len(network.listed_turns)
    return _on_cycles(tail, head, flat & ~stub[tail] & ~stub[head])


def _on_cycles(tail: Ints, head: Ints, among: Flags) -> Flags:
    """The arcs that remain when those with a loose end are taken away, again and again."""
    kept = np.flatnonzero(among)
    while len(kept):
        degree = np.bincount(np.append(tail[kept], head[kept]))
        if (closed := (degree[tail[kept]] > 1) & (degree[head[kept]] > 1)).all():
            break
        kept = kept[closed]
    found = np.zeros(len(among), bool)
    found[kept] = True
    return found


def revenue_may_tie(s: Supernetwork) -> bool:
    """Whether classes can feel all tolls alike, yet pay different sums for the same load."""
    paying = [c for c in s.travellers.classes if not c.exempt]
    return not s.has_unique_routes and any(
        a.pce / a.pays != b.pce / b.pays
        and (
            (a.value_of_time or 1) / a.pays == (b.value_of_time or 1) / b.pays
            or s.index.tolls_by_class
        )
        for a, b in combinations(paying, 2)
    )
