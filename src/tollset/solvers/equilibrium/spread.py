"""How far the flows and tolls of bins are from those of the lognormal distribution itself.

At each tie, the distribution would move some travellers over, and a change in price would move
them too. The error in the flows is what congestion leaves of that move. The error in the tolls is
the change in them that would make up for it at the goals, by one step of Newton's method.
"""

from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from tollset.network.arrays import Floats, Ints, inner, totals
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.bins import Need, divided, moved_routes
from tollset.solvers.equilibrium.ties import Loading, Ties, parts_of
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium, Start
from tollset.solvers.problem.tolerances import BEST_GAP

# Flows and tolls are promised to this share, and bins are divided until they are within the second.
PROMISED, AIMED = 2e-3, 1e-3
# Goals hardly decide tolls if doubling those would move less than this share of the tolled traffic.
LEAST_RESPONSE = 0.01


@dataclass(frozen=True, eq=False)
class Residual:
    """Relative errors: `of_flows` at the tolls or of the revenue, and `of_tolls` that goals set.

    If all ties were off by a share e of their price, the gap would be e² times the `stake`.
    """

    of_flows: float = 0.0
    of_tolls: float = 0.0
    stake: float = 0.0
    need: Need = field(default_factory=Need.none)

    @property
    def error(self) -> float:
        return max(self.of_flows, self.of_tolls)

    @property
    def gap(self) -> float:
        """That which an equilibrium on finer bins must reach to show what they gain."""
        return max(self.stake * (self.error / 2) ** 2, BEST_GAP)

    def finer(self, state: Equilibrium) -> Start | None:
        """A start with finer bins, if the error calls for them and there is room."""
        s = state.supernetwork
        finer = divided(s, self.need) if self.error > AIMED else None
        return Start(finer, moved_routes(state.routes, s, finer)) if finer else None


# The check and the next division ask about the same routes.
_KNOWN = WeakKeyDictionary[Routes, dict[Any, Residual]]()


def residual(
    state: Equilibrium, goals: SideConstraints | None = None, of_bins: bool = True
) -> Residual:
    """That of the classes with a spread, or else of those that `lognormal` has split.

    The tolls were set to meet the `goals`, if there are any.
    """
    s = state.supernetwork
    if not parts_of(s, of_bins).any() or s.routes is not None:
        return Residual()
    if not (state.toll.any() or s.transfers.any()):
        return Residual()
    goals = goals or SideConstraints.none(len(s.index))
    binding = np.logical_or(*goals.tight(goals.functions.values(state.flow), AIMED))
    known = _KNOWN.setdefault(state.routes, {})
    if (key := (of_bins, state.toll.tobytes(), binding.tobytes())) not in known:
        known[key] = _measured(state, of_bins, goals.functions.jacobian(state.flow)[binding])
    return known[key]


def _measured(state: Equilibrium, of_bins: bool, goals: sparse.csr_array) -> Residual:
    s, loading = state.supernetwork, Loading(state, of_bins)
    if not (money := loading.money).any():
        return Residual()
    tolls = loading.tolls
    ties = Ties.joined(loading.of_routes, loading.of_choices)
    in_time = ties.response / s.value_of_time[s.pairs.layer[ties.pair]]
    return Residual(
        of_flows=_of_flows(state, loading),
        of_tolls=_of_tolls(state, ties, tolls, goals) if goals.nnz and tolls.any() else 0.0,
        stake=inner(in_time, (ties.rows @ money) ** 2) / (2 * state.costs.total(state.flow)),
        need=Need(ties.pair, abs(ties.misplaced), ties.value),
    )


def _tolled(state: Equilibrium, money: Floats) -> tuple[Ints, Floats]:
    """The places with a price, and the flow that an error at each is a share of."""
    index = state.supernetwork.index
    tolled = np.flatnonzero(np.bincount(index.place_of[money[index.roads] != 0]))
    flow = state.flow[tolled]
    return tolled, np.maximum(flow, flow.mean() or state.flow[index.links].mean())


def _of_flows(state: Equilibrium, loading: Loading) -> float:
    """Congestion takes back a part of the changes of route, which one line search estimates."""
    ties, money, roads = loading.of_routes, loading.money, state.supernetwork.index.roads
    change = ties.misplaced @ ties.rows
    stays = abs(loading.of_choices.misplaced) @ abs(loading.of_choices.rows)
    gain = inner(ties.stiffness, ties.misplaced**2)
    congestion = inner(state.costs.curvature(state.flow)[roads], change[roads] ** 2)
    step = gain / (gain + congestion) if gain else 1.0
    tolled, flow = _tolled(state, money)
    at_tolls = ((step * abs(change) + stays)[tolled] / flow).max()
    revenue = max(inner(abs(money), state.flow), AIMED * abs(money).max() * flow.min())
    return float(max(at_tolls, (abs(inner(money, change)) + inner(abs(money), stays)) / revenue))


def _of_tolls(state: Equilibrium, ties: Ties, tolls: Floats, goals: sparse.csr_array) -> float:
    """The error in the tolls of the choices that travellers make, weighted by their response.

    Newton's step is a least-squares fit of the goals' rows to the ties' errors in price. It leaves
    out congestion, which damps some ties more than others. So errors that cancel in the fit are
    added as if independent, layer by layer.
    """
    paid, root = ties.rows @ tolls, np.sqrt(np.maximum(ties.response, 1e-300))
    rows = sparse.diags_array(root) @ sparse.hstack([ties.rows @ goals.T, paid[:, None]], "csr")
    norms = np.sqrt(rows.multiply(rows).sum(axis=0))
    rows = rows @ sparse.diags_array(1 / np.where(norms > 0, norms, 1))
    fit = rows @ lsqr(rows, ties.misplaced / root, atol=AIMED, btol=AIMED)[0]
    by_layer = totals(state.supernetwork.pairs.layer[ties.pair], ties.misplaced * paid)
    response, flow = inner(ties.response, paid**2), _tolled(state, tolls)[1]
    revenue = max(inner(abs(tolls), state.flow), abs(tolls).max() * flow.min())
    error = np.sqrt(inner(fit, fit) * response + inner(by_layer, by_layer))
    return float(error / max(response, LEAST_RESPONSE * revenue))
