"""The figures of an answer: what `Result.summary` and summary.json hold."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

import numpy as np

from tollset.network.arrays import Flags, Floats, inner
from tollset.network.diagnosis import crossing_notes
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.certify.check import Check
from tollset.solvers.certify.status import Facts, Status
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.runtime.monitor import Monitor

# Demand this near to the most that the model allows for is held back by that limit.
SATURATED = 0.999


@dataclass(frozen=True)
class Summary:
    """docs/formats.md explains each figure. `further` holds those that only some studies have."""

    status: Status
    beckmann: float | None
    total_cost: float
    revenue: float
    booths: int
    max_toll: float
    min_toll: float
    trips: float
    conservation: float
    relative_gap: float
    max_violation: float
    complementarity: float
    adjustment_norm: float = 0.0
    adjustment_lower_bound: float = 0.0
    toll_shortfall: float | None = 0.0
    objective_values: list[float] = field(default_factory=list)
    lower_bound: float | None = None
    upper_bound: float | None = None
    proven_optimal: bool = False
    local: bool = False
    blame: dict[str, float] = field(default_factory=dict)
    variables: dict[str, float | None] = field(default_factory=dict)
    solve_seconds: float = 0.0
    notes: list[str] = field(default_factory=list)
    further: dict[str, float | None] = field(default_factory=dict)

    @property
    def is_leaders(self) -> bool:
        return "first_best_share" in self.further

    @property
    def has_given_tolls(self) -> bool:
        return "given_tolls" in self.further

    def to_dict(self) -> dict[str, Any]:
        figures = asdict(self)
        further = figures.pop("further")
        return figures | further

    @classmethod
    def from_dict(cls, figures: Mapping[str, Any]) -> Self:
        names = {f.name for f in fields(cls)}
        further = {name: value for name, value in figures.items() if name not in names}
        return cls(**{n: value for n, value in figures.items() if n in names}, further=further)


def summarise(
    facts: Facts,
    checked: Check,
    costs: TravelCosts,
    flow: Floats,
    toll: Floats,
    booths: Flags,
    monitor: Monitor,
) -> Summary:
    """The figures of any answer, with those of the stages at their neutral values."""
    supernetwork = costs.supernetwork
    revenue = inner(toll, supernetwork.toll_points.payers @ flow)
    further: dict[str, float | None] = {**public_trips(supernetwork, flow)}
    if (curves := costs.curves) is not None:
        saturated = flow[supernetwork.index.trips] > SATURATED * supernetwork.graph.demand
        if saturated[curves.elasticity > 0].any():
            monitor.note("Demand has reached the most that the model allows for some OD pairs.")
        by_pair = costs.surplus_change(flow, supernetwork.toll_points.charge @ toll)
        change = inner(by_pair, supernetwork.money_per_cost)
        surplus = change + inner(curves.reference_surplus(), supernetwork.money_per_cost)
        further |= {"consumer_surplus_change": change, "welfare_change": change + revenue}
        if np.isfinite(surplus):
            further |= {"consumer_surplus": surplus, "welfare": surplus + revenue}
    arriving = float(supernetwork.car_equivalents(flow).sum())
    link_flow = flow[supernetwork.index.links]
    crossings = crossing_notes(costs.network, supernetwork.demands, link_flow, arriving)
    return Summary(
        status=facts.status,
        beckmann=costs.beckmann(flow),
        total_cost=inner(costs.travel_cost(flow), flow),
        revenue=revenue,
        booths=int(booths.sum()),
        max_toll=float(toll.max()),
        min_toll=float(toll.min()),
        trips=float(supernetwork.trips_made(flow).sum()),
        conservation=checked.conservation,
        relative_gap=checked.relative_gap,
        max_violation=checked.max_violation,
        complementarity=checked.complementarity,
        proven_optimal=bool(facts.proven),
        solve_seconds=monitor.seconds,
        notes=[*costs.network.notes, *crossings, *monitor.notes],
        further=further,
    )


def public_trips(s: Supernetwork, flow: Floats) -> dict[str, float]:
    if not s.index.passengers:
        return {}
    by_mode = flow[s.index.choices][: 2 * len(s.pairs.unit)].reshape(-1, 2)
    return {"public_trips": inner(by_mode[:, 1], 1 / s.pairs.unit)}
