"""The goals as numbers: lower <= g(f) <= upper.

A goal is judged met or missed against its size, which depends on the goal as stated and on its own
links. No solver, and no traffic elsewhere, has a say.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tollset.network.arrays import Flags, Floats, Ints, totals
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.tolerances import ROUNDING, ZERO_LIMIT

# A limit counts as no more than this multiple of what flows have to make up.
MOST_CONSTANT = 100


@dataclass(frozen=True, eq=False)
class GoalVariables:
    """The goals' own variables y, as in g(f, y) <= 0. A flow meets such goals if some y does.

    `functions` are g, of the loads and then y. One `unit` of a variable does as much to the goals
    as one vehicle.
    """

    names: list[str]
    functions: Functions
    lower: Floats
    upper: Floats
    value: Floats
    unit: Floats

    def jacobian(self, flow: Floats) -> sparse.csr_array:
        """The derivatives of the goals by y."""
        return self.functions.jacobian(np.append(flow, self.value))[:, len(flow) :]


@dataclass(frozen=True, eq=False)
class SideConstraints:
    """A multiplier is positive at an upper limit and negative at a lower one: p = ∇g β.

    Violations are measured against `scale`. Rows that are `targets` fix flows (6.1). `functions`
    take the loads, with any `variables` at their values.
    """

    names: list[str]
    functions: Functions
    lower: Floats
    upper: Floats
    weight: Floats
    scale: Floats
    targets: Flags
    variables: GoalVariables | None = None

    @classmethod
    def none(cls, size: int) -> Self:
        empty = np.zeros(0)
        return cls([], Functions([], size, lambda _: None), empty, empty, empty, empty, empty > 0)

    def with_targets(self, links: Ints, flow: Floats, scale: Floats) -> "SideConstraints":
        """These goals, followed by a target on each of the links."""
        rows = sparse.eye_array(self.functions.size, format="csr")[links]
        return self.with_rows([f"target {a + 1}" for a in links], rows, flow, flow, scale)

    def with_rows(
        self, names: list[str], rows: sparse.csr_array, lower: Floats, upper: Floats, scale: Floats
    ) -> "SideConstraints":
        """These goals, followed by linear ones. Those with equal limits are targets."""
        return SideConstraints(
            names=self.names + names,
            functions=self.functions.stacked(rows),
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
            weight=np.append(self.weight, np.ones(len(names))),
            scale=np.append(self.scale, scale),
            targets=np.append(self.targets, lower == upper),
        )

    def at(self, value: Floats) -> Self:
        """These goals with their variables at other values."""
        if self.variables is None:
            return self
        fixed = self.variables.functions.with_last_fixed(value)
        return replace(self, functions=fixed, variables=replace(self.variables, value=value))

    def best_values(self, flow: Floats) -> Floats:
        """The values of the variables that leave a given flow the least weighted violation."""
        from scipy.optimize import least_squares

        if (own := self.variables) is None:
            return np.zeros(0)
        size, norm = own.unit * (abs(flow).max() or 1), np.linalg.norm(self.weight * self.scale)

        def excess(scaled: Floats) -> Floats:
            return self.excess(own.functions.values(np.append(flow, scaled * size)))

        def jacobian(scaled: Floats) -> Floats:
            rows = replace(own, value=scaled * size).jacobian(flow).toarray()
            return np.asarray(((excess(scaled) != 0) * self.weight / norm)[:, None] * rows * size)

        if not excess(own.value / size).any():
            return own.value
        found = least_squares(
            lambda scaled: self.weight * excess(scaled) / norm,
            own.value / size,
            jacobian,
            (own.lower / size, np.maximum(own.upper / size, own.lower / size + ROUNDING)),
            method="dogbox",
            xtol=ROUNDING,
            ftol=ROUNDING,
            gtol=ROUNDING,
        )
        return np.asarray(np.clip(found.x * size, own.lower, own.upper))

    def __len__(self) -> int:
        return len(self.names)

    @property
    def counted(self) -> Flags:
        """The loads that any of them depends on."""
        return np.asarray(self.functions.jacobian(None).sum(axis=0) > 0)

    def excess(self, values: Floats) -> Floats:
        """How far each value lies above its upper limit, or (negative) below its lower one."""
        return values - np.clip(values, self.lower, self.upper)

    def violation(self, values: Floats) -> float:
        return float((abs(self.excess(values)) / self.scale).max(initial=0))

    def past(self, values: Floats, multipliers: Floats) -> Floats:
        """Each value less the limit that its multiplier belongs to."""
        lower_or_none = np.where(multipliers < 0, self.lower, values)
        return values - np.where(multipliers > 0, self.upper, lower_or_none)

    def slack(self, values: Floats, multipliers: Floats) -> Floats:
        """The distance to that limit: zero by (5.1d)."""
        return abs(self.past(values, multipliers))

    def signed(self, multipliers: Floats) -> Floats:
        """The multipliers, without those whose sign belongs to no limit (5.1e)."""
        limit = np.where(multipliers > 0, self.upper, self.lower)
        return np.where(np.isfinite(limit), multipliers, 0)

    def tight(self, values: Floats, tolerance: float) -> tuple[Flags, Flags]:
        """Which rows stand at their lower limit, and which at their upper limit."""
        margin = tolerance * self.scale
        return values <= self.lower + margin, values >= self.upper - margin

    def adjusted(self, adjustment: Floats) -> Self:
        """These goals with each missed limit moved; an equality moves as a whole.

        A limit that moves by more than its scale is judged by the size that it then has.
        """
        equal = self.lower == self.upper
        return replace(
            self,
            lower=self.lower + np.where(equal, adjustment, np.minimum(adjustment, 0)),
            upper=self.upper + np.where(equal, adjustment, np.maximum(adjustment, 0)),
            scale=np.maximum(self.scale, abs(adjustment)),
        )


def row_norms(jacobian: sparse.csr_array, empty: float = 1.0) -> Floats:
    """The largest derivative in each row, or `empty` for a row that has none."""
    largest, filled = np.zeros(jacobian.shape[0]), np.diff(jacobian.indptr) > 0
    if filled.any():
        largest[filled] = np.maximum.reduceat(abs(jacobian.data), jacobian.indptr[:-1][filled])
    return np.where(largest > 0, largest, empty)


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
