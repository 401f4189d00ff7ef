"""How far the flows and tolls of bins are from those of the lognormal distribution itself.

One of Newton's steps leads from the bins' equilibrium to the distribution's, with the tolls
changing so that the goals stay where they bind. The length of that step is the error.
"""

from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, inner, totals
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.bins import Need, divided, moved_routes
from tollset.solvers.equilibrium.sensitivity import Loading, Sensitivity, parts_of
from tollset.solvers.problem.side_constraints import SideConstraints, row_norms
from tollset.solvers.problem.solution import Equilibrium, Start
from tollset.solvers.problem.tolerances import BEST_GAP

# Flows and tolls are promised to this share, and bins are divided until they are within the second.
PROMISED, AIMED = 2e-3, 1.5e-3
# A goal hardly decides its toll if doubling that would change it by less than this share.
LEAST_RESPONSE = 1e-3


@dataclass(frozen=True, eq=False)
class Residual:
    """Relative errors: `of_flows` or of the revenue, and `of_tolls` that goals decide.

    If all ties were off by a share e of their price, the gap would be e² times the `stake`.
    """

    of_flows: float = 0.0
    of_tolls: float = 0.0
    stake: float = 0.0
    need: Need = field(default_factory=Need.none)
    is_exact: bool = True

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
    if not parts_of(s, of_bins).any() or s.routes is not None or not len(s.pairs):
        return Residual()
    if not (state.toll.any() or s.transfers.any()):
        return Residual()
    goals = goals or SideConstraints.none(len(s.index))
    binding = np.logical_or(*goals.tight(goals.functions.values(state.flow), AIMED))
    known = _KNOWN.setdefault(state.routes, {})
    if (key := (of_bins, state.toll.tobytes(), binding.tobytes())) not in known:
        rows = goals.functions.jacobian(state.flow)[binding]
        known[key] = _measured(state, Loading(state, of_bins), rows, goals.scale[binding])
    return known[key]


def _measured(
    state: Equilibrium, loading: Loading, goals: sparse.csr_array, scale: Floats
) -> Residual:
    """`goals` are the gradients of those that bind."""
    points, flow = state.supernetwork.toll_points, state.flow
    if not loading.money.any():
        return Residual()
    jacobian = sparse.csr_array(state.costs.jacobian(flow)[:, : len(flow)].T)
    sensitivity = Sensitivity(state.routes, jacobian, goals[:0], loading)
    step, toll = sensitivity.towards(loading), 0 * state.toll
    if len(step) and len(scale) and (largest := abs(state.toll).max()):
        tolls = points.gradients(goals)
        tolls = sparse.diags_array(largest / row_norms(tolls)) @ tolls
        effect = sparse.diags_array(1 / scale) @ goals @ sensitivity.differences.T
        steps = sensitivity.steps(tolls @ points.charge.T)
        rise = np.linalg.solve(LEAST_RESPONSE * np.eye(len(scale)) - effect @ steps, effect @ step)
        step, toll = step + steps @ rise, rise @ tolls
    change = step @ sensitivity.differences
    return Residual(
        of_flows=_of_flows(state, loading.money, change, inner(toll, points.payers @ flow)),
        of_tolls=_of_tolls(state.toll, toll),
        stake=loading.stake() / state.costs.total(flow),
        need=loading.need(),
        is_exact=sensitivity.is_exact,
    )


def _of_tolls(toll: Floats, change: Floats) -> float:
    """A toll is judged as if it were no less than the average one."""
    usual = abs(toll).sum() / (np.count_nonzero(toll) or 1)
    return float((abs(change) / np.maximum(abs(toll), usual)).max()) if usual else 0.0


def _of_flows(state: Equilibrium, money: Floats, change: Floats, by_tolls: float) -> float:
    """A flow is judged as if it were no less than the average: of the links, or of those tolled."""
    index, flow = state.supernetwork.index, state.flow
    is_tolled = totals(index.place_of, abs(money[index.roads]))[index.totals] > 0
    usual = flow[index.links].mean() or AIMED * state.supernetwork.pairs.loads.mean()
    of_tolled = min(flow[index.totals][is_tolled].sum() / (is_tolled.sum() or 1) or usual, usual)
    size = np.maximum(flow[index.totals], np.where(is_tolled, of_tolled, usual))
    revenue = max(inner(abs(money), flow), AIMED * abs(money).max() * of_tolled)
    of_revenue = abs(inner(money, change) + by_tolls) / revenue
    return max(float((abs(change[index.totals]) / size).max()), of_revenue)
