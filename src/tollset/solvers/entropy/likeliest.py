"""Of all equilibria under the same tolls, the likeliest (6.5.2).

They agree on every link whose cost rises with its flow. They may differ on links of constant cost,
and in how classes, modes and routes share a link. Every table and verdict takes the one whose route
flows have the greatest entropy, which no goal and no warm start has a say in.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, inner, owners, selection
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.entropy.split import most_likely_split
from tollset.solvers.equilibrium.assignment import JUST_INSIDE, REFERENCE, Assigner
from tollset.solvers.problem.costs import Tolled
from tollset.solvers.problem.solution import Equilibrium, Start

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
    closer = REFERENCE if split.error else JUST_INSIDE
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
