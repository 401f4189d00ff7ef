"""The route flows of greatest entropy that have an equilibrium's link flows:

    maximise -Σ h_r ln h_r  over the cheapest routes,  subject to  Γᵀh = d  and  M h = M h*.

M holds the quantities that must be matched. The solution is h_r = d_w exp(z_r) / Σ exp(z_s), where
z adds up one weight for each of them (Rossi, McNeil and Hendrickson 1989). Newton's method finds
the weights from the dual problem, and each of its loadings is one pass over the bushes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from tollset.errors import SolverError
from tollset.network.arrays import Floats, Ints, inner, place_among, selection, totals
from tollset.network.paths.routes import Routes
from tollset.solvers.entropy.alternatives import Alternatives
from tollset.solvers.entropy.bushes import Bushes
from tollset.solvers.entropy.cheapest import Groups, cheapest_bushes, listed_bushes
from tollset.solvers.problem.side_constraints import SideConstraints, row_norms
from tollset.solvers.problem.solution import Equilibrium
from tollset.solvers.problem.tolerances import CONSERVATION, Accuracy, Stall

# Routes tie if their costs differ by this share of the flows' relative error, times a trip's cost.
TIE = 0.03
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


def most_likely_split(state: Equilibrium, accuracy: Accuracy, kept: sparse.csr_array) -> RouteSplit:
    """The link flows stay as they are, and so do the `kept` rows over the loads.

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
    matched = sparse.vstack([selection(supernetwork.index.links, len(flow)), kept], format="csr")
    trip_cost = state.costs.total(flow) / graph.demand.sum()
    tolerance = TIE * accuracy.flow_error * trip_cost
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
    enough = accuracy.flow_error * flow[supernetwork.index.links].max()
    weights, error = _fit(choice, choice.arcs @ by_arc, target, exact, enough)
    return RouteSplit(bushes.weighted(by_arc @ weights), *labels, error if error > exact else 0.0)


def kept_rows(state: Equilibrium, goals: SideConstraints) -> sparse.csr_array:
    """The payers of each toll, and the goals that count single classes or routes."""
    index, jacobian = state.supernetwork.index, goals.functions.jacobian(state.flow)
    own = jacobian[abs(jacobian) @ (index.vector(index.links, 1) == 0) > 0]
    payers = state.supernetwork.toll_points.payers[state.toll != 0]
    return sparse.vstack([sparse.diags_array(1 / row_norms(own)) @ own, payers], format="csr")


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
    for _ in range(MOST_STEPS):
        flow = edges.flows(share, choice.demand)
        error = columns @ totals(stretch, flow, count) - target
        worst = float(abs(error).max())
        if (progress.after(worst) >= PATIENCE and worst <= enough) or worst <= exact:
            return weights, worst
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
    raise SolverError("the most likely route flows did not converge")
