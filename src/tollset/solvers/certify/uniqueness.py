"""Whether tolls enforce their flows, or only permit them among other equilibria (6.5.2).

Those others differ from it by shifts among routes of equal cost.
"""

import time

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, owners, place_among, totals
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import tight_arcs
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.notes import Note, note
from tollset.solvers.backends.arrays import linear_program
from tollset.solvers.entropy.split import revenue_may_tie
from tollset.solvers.problem.convexity import is_semidefinite
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.reading import FlowProblem
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium, target_scales
from tollset.solvers.problem.tolerances import SOLVER, Accuracy

# Each doubtful goal takes a linear program. Any beyond this many stay in doubt.
MOST_PROGRAMS = 20
# Many ties can make one take minutes, so they share a budget. Some is left past the time limit.
MOST_SECONDS, LEAST_SECONDS = 5.0, 0.3
# With more origins times arcs than this, such a program takes minutes and gigabytes.
MOST_VARIABLES = 2_000_000
# The multiples of the flows at which a modeller's own costs are tested for monotonicity.
SAMPLES = 1.0, 0.25, 0.5, 0.75, 1.5
OPTIMUM = "the optimum"


def on_cycles(tail: Ints, head: Ints, among: Flags) -> Flags:
    """The arcs that remain when those with a loose end are taken away, again and again."""
    kept = np.flatnonzero(among)
    while len(kept):
        degree = np.bincount(np.append(tail[kept], head[kept]))
        if (inner := (degree[tail[kept]] > 1) & (degree[head[kept]] > 1)).all():
            break
        kept = kept[inner]
    found = np.zeros(len(among), bool)
    found[kept] = True
    return found


class Undecided(Exception):
    """The programs or the time ran out, or the solver failed."""


class EqualCostRoutes:
    """The changes to the flows that keep them an equilibrium: `balance @ x = 0`, `x >= -present`.

    x is each origin's flow on the arcs of its shortest routes or, where routes are listed, the
    flow on each shortest route. `effect` gives the change in the loads.
    """

    def __init__(
        self,
        supernetwork: Supernetwork,
        routes: Routes,
        cost: Floats,
        tie: float,
        flat: Flags,
        seconds: float,
    ) -> None:
        by_origin = supernetwork.routes is None
        balance, self.effect, self.present = (_by_origin if by_origin else _by_route)(
            supernetwork, routes, cost, tie
        )
        rows = sparse.vstack([balance, self.effect.T.tocsr()[~flat]], format="csr")
        self.balance, self._programs = rows[np.diff(rows.indptr) > 0], 0
        self._seconds = float(np.clip(seconds, LEAST_SECONDS, MOST_SECONDS))

    def can_raise(self, gradient: sparse.csr_array, room: float) -> bool:
        gain = (self.effect @ gradient.T).toarray().ravel()
        if not np.isfinite(room) or not gain.any():
            return False
        self._programs += 1
        if self._programs > MOST_PROGRAMS or self._seconds <= 0:
            raise Undecided
        unit, size = self.present.max() or 1, abs(gain).max()
        began, lower = time.perf_counter(), -self.present / unit
        found = linear_program(
            -gain / size, self.balance, 0, 0, lower, np.inf, time_limit=self._seconds
        )
        self._seconds -= time.perf_counter() - began
        if found.is_unbounded:
            return True
        if not found.is_optimal:
            raise Undecided
        return float(gain @ found.x) * unit > room


def _by_route(
    supernetwork: Supernetwork, routes: Routes, cost: Floats, tie: float
) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
    listed = supernetwork.finder.listed
    assert listed is not None
    listed = listed.merge(routes, np.ones(len(listed), bool))
    tied = listed.select((listed.above_least(cost) <= tie) | (listed.flow > 0))
    pairs = sparse.eye_array(routes.graph.pair_count, format="csr")[tied.pair]
    return sparse.csr_array(pairs.T), tied.incidence(), tied.flow


def _by_origin(
    supernetwork: Supernetwork, routes: Routes, cost: Floats, tie: float
) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
    graph = supernetwork.graph
    used = routes.select(routes.flow > 0)
    owner, on_road = owners(used.start), used.arcs < graph.road_count
    entries = (
        used.flow[owner][on_road],
        (graph.origin[used.pair][owner][on_road], used.arcs[on_road]),
    )
    present = sparse.csr_array(entries, (graph.origin_count, graph.road_count))
    tight, exit_cost = tight_arcs(graph, cost, tie)
    tight[present.nonzero()] = True
    origin, arc = np.nonzero(tight)
    flow = np.asarray(present[origin, arc]).ravel() if len(arc) else np.zeros(0)
    # Trips start at any node of their zone, so those of one layer count as one.
    place, size = np.arange(graph.node_count), len(supernetwork.original_node)
    starts, nodes = graph.source_start, graph.source_node.astype(np.int64)
    same = np.flatnonzero((np.diff(owners(starts)) == 0) & (np.diff(nodes // size) == 0))
    for _ in range(int(np.diff(starts).max(initial=0))):
        np.minimum.at(place, nodes[same + 1], place[nodes[same]])
    tail, head = (origin * graph.node_count + place[ends[arc]] for ends in (graph.tail, graph.head))
    exits, sink, ending = _exits(used, exit_cost, tie)
    leaves = graph.origin[owners(graph.exit_start)[exits]] * graph.node_count
    tail = np.append(tail, leaves + place[graph.exit_node[exits]])
    head = np.append(head, graph.origin_count * graph.node_count + sink)
    kept = on_cycles(tail, head, np.ones(len(tail), bool))
    node, count = np.unique(np.append(tail[kept], head[kept]), return_inverse=True)[1], kept.sum()
    signs = np.repeat([1.0, -1.0], count), (node, np.tile(np.arange(count), 2))
    effect = graph.on_loads(sparse.eye_array(graph.arc_count, format="csr")[arc[kept[: len(arc)]]])
    effect.resize(count, graph.load_count)
    balance = sparse.csr_array(signs, (node.max(initial=0) + 1, count))
    return balance, effect, np.append(flow, ending)[kept]


def _exits(used: Routes, exit_cost: Floats, tie: float) -> tuple[Ints, Ints, Floats]:
    """The cheapest exits for each pair and choice; the sink that they share; and their flows."""
    graph, pair = used.graph, owners(used.graph.exit_start)
    choice = 0 if graph.exit_arc is None else graph.exit_arc + 1
    sink = np.unique(pair << 32 | choice, return_inverse=True)[1]
    least = np.full(len(sink), np.inf)
    np.minimum.at(least, sink, exit_cost)
    # A ride at a cost by pair has only the arc of its one exit, and so nothing to tie with.
    travels = np.diff(used.start) > (graph.exit_arc is not None)
    last = used.arcs[used.start[1:][travels] - 1 - (graph.exit_arc is not None)]
    taken = place_among(pair << 32 | graph.exit_node, used.pair[travels] << 32 | graph.head[last])
    flow = totals(taken, used.flow[travels], len(sink))
    exits = np.flatnonzero((flow > 0) | (exit_cost <= least[sink] + tie))
    return exits, sink[exits], flow[exits]


def instability_notes(costs: TravelCosts, flow: Floats) -> list[Note]:
    """Monotone costs have one equilibrium, and travellers who adjust to it find it."""
    index, links = costs.supernetwork.index, costs.supernetwork.index.links
    if not len(costs.edited):
        return []
    slopes = costs.jacobian(flow)
    by_car = slopes.diagonal()[links]
    for k in index.passengers:
        own = (
            slopes[index.by_layer[k, links]][:, links].diagonal()
            + index.layers[k].road_share * by_car
        )
        if (own > by_car * (1 + SOLVER)).any():
            return [note("public_slowed")]
    for share in SAMPLES if np.isin(costs.edited, links).any() else ():
        on_links = costs.jacobian(share * flow)[links][:, links]
        if np.isfinite(on_links.data).all() and not is_semidefinite(on_links + on_links.T):
            return [note("not_monotone")]
    return []


def enforcement_notes(
    state: Equilibrium, goals: SideConstraints, accuracy: Accuracy, scheduled: bool, seconds: float
) -> list[Note]:
    """Names the goals that some other equilibrium under the same tolls would miss."""
    missed, untested = _missed_elsewhere(state, goals, accuracy, scheduled, seconds)
    notes = [note("enforcement_untested", goals=untested)] * bool(untested)
    if missed == [OPTIMUM]:
        return [*notes, note("optimum_not_enforced")]
    return notes + [note("not_enforced", goals=missed)] * bool(missed)


def revenue_notes(state: Equilibrium, accuracy: Accuracy, seconds: float) -> list[Note]:
    """Says if the classes could share their routes in another way that changes the revenue."""
    if not revenue_may_tie(state.supernetwork) or not state.toll.any():
        return []
    row = sparse.csr_array((state.toll @ state.supernetwork.toll_points.payers)[None])
    raised, size = row @ state.flow, abs(row) @ state.flow
    kept = SideConstraints.none(len(state.flow)).with_rows([""], row, raised, raised, size)
    differs, untested = _missed_elsewhere(state, kept, accuracy, False, seconds)
    if differs or untested:
        return [note("revenue_rests_on_split" if differs else "revenue_may_rest_on_split")]
    return []


def may_differ(state: Equilibrium, goals: SideConstraints, scheduled: bool = False) -> Flags:
    """The goals whose values need not be the same in all equilibria under these tolls."""
    s, jacobian = state.supernetwork, abs(goals.functions.jacobian(state.flow))
    if not len(goals) or s.has_unique_routes or not len(state.routes):
        return np.zeros(len(goals), bool)
    return np.asarray(jacobian @ _free_loads(state, goals, scheduled) > 0)


def _free_loads(state: Equilibrium, goals: SideConstraints, scheduled: bool) -> Flags:
    """A price schedule makes the cost rise on the loads of classes and routes that goals count."""
    jacobian, index = abs(goals.functions.jacobian(state.flow)), state.supernetwork.index
    closed = ((abs(goals.upper) <= Accuracy.violation * goals.scale) @ jacobian > 0) & (
        state.flow == 0
    )
    flat = _flat(state.costs, state.flow, closed)
    if scheduled:
        flat &= (abs(jacobian).sum(axis=0) == 0) | (index.vector(index.links, 1) > 0)
    return flat


def _missed_elsewhere(
    state: Equilibrium, goals: SideConstraints, accuracy: Accuracy, scheduled: bool, seconds: float
) -> tuple[list[str], list[str]]:
    """The goals that another equilibrium misses, and those that could not be tested."""
    s, jacobian = state.supernetwork, goals.functions.jacobian(state.flow)
    doubtful = np.flatnonzero(may_differ(state, goals, scheduled))
    if not len(doubtful) or s.graph.origin_count * s.graph.road_count > MOST_VARIABLES:
        return [], [goals.names[k] for k in doubtful]
    tie = accuracy.violation * state.scales.trip_cost.min()
    flat = _free_loads(state, goals, scheduled)
    ties = EqualCostRoutes(s, state.routes, state.generalised_cost, tie, flat, seconds)
    values, room = goals.functions.values(state.flow), accuracy.flow_error * goals.scale
    missed, untested = list[str](), list[str]()
    for k in doubtful:
        try:
            if goals.names[k] not in missed and (
                ties.can_raise(jacobian[[k]], goals.upper[k] + room[k] - values[k])
                or ties.can_raise(-jacobian[[k]], values[k] + room[k] - goals.lower[k])
            ):
                missed.append(goals.names[k])
        except Undecided:
            untested.append(goals.names[k])
    return missed, [name for name in untested if name not in missed]


def with_optimum(
    goals: SideConstraints, problem: FlowProblem, flow: Floats, toll: Floats
) -> SideConstraints:
    """The goals, followed by what an optimum asks of the links of constant cost.

    Where its objective is linear, that must not rise. Elsewhere the flows must stay as they are.
    """
    if problem.optimum is None:
        return goals
    costs, marginal, supernetwork = problem.costs, problem.cost_operator, problem.costs.supernetwork
    links = supernetwork.index.links
    links = links[problem.pinned & _flat(costs, flow)[links]]
    if not len(links):
        return goals
    held = links[(marginal.curvature(flow + flow.mean())[links] != 0) | ~problem.pinned.all()]
    rows = sparse.eye_array(len(flow), format="csr")[held]
    scales = target_scales(supernetwork, flow)[held]
    goals = goals.with_rows([OPTIMUM] * len(held), rows, flow[held], flow[held], scales)
    if not problem.pinned.all():
        return goals
    gradient, size = problem.objective_slope(flow)
    tolled = supernetwork.toll_points.site[toll != 0]
    # Routes that tie at their marginal costs are as good as each other.
    alike = np.allclose(gradient[links], costs.cost(flow)[links], SOLVER, 0)
    if alike and not np.isin(tolled, links).any():
        return goals
    row = sparse.csr_array(gradient[None])
    return goals.with_rows([OPTIMUM], row, np.full(1, -np.inf), row @ flow, np.full(1, size))


def _flat(costs: TravelCosts, flow: Floats, closed: Flags | bool = False) -> Flags:
    """The loads in which equilibria may differ. All agree wherever the cost rises with the flow.

    On a road that a goal has `closed`, a cost that starts level lets traffic back within the gap.
    """
    supernetwork = costs.supernetwork
    flat, index = costs.curvature(flow + flow.mean()) == 0, supernetwork.index
    if np.any(closed):
        flat |= closed & (costs.curvature(flow) * flow.mean() <= SOLVER * costs.cost(flow))
    on_links = _may_vary(supernetwork, flat[index.links])
    flat[index.roads] = True
    flat[index.links] = on_links
    return flat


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
    return on_cycles(tail, head, flat & ~stub[tail] & ~stub[head])
